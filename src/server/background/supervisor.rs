//! Runs one thread's tasks, each when it is due, and restarts one that panics.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::Health;
use crate::server::Server;
use crate::store::Wakeup;
use crate::time;

/// A task that panics at every step must not take a core, or flood the log.
const RESTART_PAUSE: Duration = Duration::from_secs(1);

/// Of a task that has nothing left to do.
pub const ENDED_PAUSE: Duration = Duration::from_secs(3600);

pub trait Task: Send {
    /// Does a bounded amount of work. Returns how long to pause before the next step.
    fn step(&mut self, server: &Server) -> Duration;

    /// Drops whatever state a panic may have left half changed.
    fn recover(&mut self, _: &Server) {}

    fn wakeup(&self) -> Option<Arc<Wakeup>> {
        None
    }
}

impl<F: FnMut(&Server) -> Duration + Send> Task for F {
    fn step(&mut self, server: &Server) -> Duration {
        self(server)
    }
}

struct Scheduled {
    task: Box<dyn Task>,
    wakeup: Option<Arc<Wakeup>>,
    due: Instant,
    has_panicked: bool,
}

pub struct Supervisor {
    pub health: Arc<Health>,
    /// The share of a core that its thread may use, at a low priority.
    pub cpu_budget: Option<f64>,
    tasks: Vec<Scheduled>,
}

impl Supervisor {
    pub fn new(health: Arc<Health>) -> Self {
        Self { health, cpu_budget: None, tasks: Vec::new() }
    }

    pub fn with(mut self, task: impl Task + 'static) -> Self {
        self.tasks.push(Scheduled {
            wakeup: task.wakeup(),
            task: Box::new(task),
            due: time::now(),
            has_panicked: false,
        });
        self
    }

    /// Steps each task that is due, or was woken. Returns the time until the next is due.
    pub fn step(&mut self, server: &Server) -> Duration {
        for scheduled in &mut self.tasks {
            let is_woken = scheduled.wakeup.as_ref().is_some_and(|wakeup| wakeup.take());
            if scheduled.due <= time::now() || (is_woken && !scheduled.has_panicked) {
                scheduled.step(server, &self.health);
            }
        }
        self.health.is_down.store(self.tasks.iter().any(|scheduled| scheduled.has_panicked), Relaxed);
        let next = self.tasks.iter().map(|scheduled| scheduled.due).min();
        next.map_or(Duration::MAX, |due| due.saturating_duration_since(time::now()))
    }
}

impl Scheduled {
    fn step(&mut self, server: &Server, health: &Health) {
        let step = AssertUnwindSafe(|| {
            if self.has_panicked {
                self.task.recover(server);
            }
            self.task.step(server)
        });
        let pause = health.watch(|| catch_unwind(step)).ok();
        self.has_panicked = pause.is_none();
        if self.has_panicked {
            health.panics.fetch_add(1, Relaxed);
            tracing::error!("{} has panicked, and restarts", health.name);
        }
        self.due = time::now() + pause.unwrap_or(RESTART_PAUSE);
    }
}
