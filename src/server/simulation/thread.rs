//! A background thread, as a coroutine. Where a real one would block on the device, or yield, this one is suspended.
//! So requests and other tasks run at the same points of its work, and blocked calls return in any order.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use generator::{Generator, Gn};

use super::world::{Actor, World};
use crate::server::Server;
use crate::server::background::Supervisor;
use crate::store::VISITS;
use crate::time::simulated::elapsed;

/// The items that one background step may look at.
const MAX_VISITS: usize = 30_000;

/// A task's wake-up is seen within this time.
const WAKE_LATENCY: Duration = Duration::from_millis(2);

const STACK_WORDS: usize = 1 << 18;

enum Suspension {
    WithinStep(Duration),
    AfterStep(Duration),
}

// The crate's other way to yield needs a handle, which the code under test cannot pass down.
#[allow(deprecated)]
fn suspend(suspension: Suspension) {
    generator::yield_with(suspension);
}

/// Outside a background thread, it returns at once.
pub fn block_for(duration: Duration) {
    if generator::is_generator() {
        suspend(Suspension::WithinStep(duration));
    }
}

pub struct BackgroundThread {
    coroutine: Generator<'static, (), Suspension>,
    is_stopping: Arc<AtomicBool>,
    name: String,
    has_cpu_budget: bool,
    /// In its current step.
    visits: usize,
    due: Duration,
}

impl BackgroundThread {
    pub fn new(server: &Arc<Server>, mut supervisor: Supervisor) -> Self {
        let (name, has_cpu_budget) = (supervisor.health.name.clone(), supervisor.cpu_budget.is_some());
        let is_stopping = Arc::<AtomicBool>::default();
        let (server, must_stop) = (Arc::clone(server), Arc::clone(&is_stopping));
        let mut coroutine = Gn::<()>::new_opt(STACK_WORDS, move || {
            block_for(Duration::ZERO);
            while !must_stop.load(Relaxed) {
                suspend(Suspension::AfterStep(supervisor.step(&server)));
            }
            Suspension::AfterStep(Duration::MAX)
        });
        // In an optimised build, the crate takes a coroutine that ends in its first run for one that has not begun.
        coroutine.resume();
        Self { coroutine, is_stopping, name, has_cpu_budget, visits: 0, due: Duration::ZERO }
    }
}

impl Actor for BackgroundThread {
    fn due(&self) -> Duration {
        self.due
    }

    fn step(&mut self, world: &World) {
        VISITS.set(self.visits);
        let suspension = self.coroutine.resume().expect("it runs until it is dropped");
        self.visits = VISITS.get();
        assert!(self.visits < MAX_VISITS, "one step of {} looked at {} items", self.name, self.visits);
        let pause = match suspension {
            Suspension::WithinStep(duration) => {
                // A training samples a fixed number of items, which may be more, and yields between them.
                self.visits *= usize::from(!self.has_cpu_budget);
                duration
            }
            Suspension::AfterStep(pause) => {
                let is_busy = std::mem::take(&mut self.visits) == 0 && pause <= Duration::from_micros(100);
                world.busy_steps.update(|steps| steps + u64::from(is_busy));
                // Steps take little simulated time, so one that has a CPU budget would get through far more than it
                // can.
                let debt = if self.has_cpu_budget { fastrand::u64(..100) } else { 0 };
                pause.min(WAKE_LATENCY).max(Duration::from_millis(debt))
            }
        };
        self.due = elapsed() + pause;
    }
}

impl Drop for BackgroundThread {
    /// It finishes its step, as a thread that is joined does.
    fn drop(&mut self) {
        self.is_stopping.store(true, Relaxed);
        while self.coroutine.resume().is_some() {}
    }
}
