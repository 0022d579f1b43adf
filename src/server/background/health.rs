//! What other threads can see of each thread that the server depends on.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::time;

/// A step takes milliseconds. This leaves room for a host that is swapping.
const MAX_STEP: Duration = Duration::from_secs(10);

const NOT_BUSY: u64 = u64::MAX;

/// Written by its own thread only.
#[repr(align(128))]
pub struct Health {
    pub name: String,
    /// Without the others the server holds less, but restarting it would lose more.
    is_vital: bool,
    epoch: Instant,
    /// When its current step began, in seconds since `epoch`.
    busy_since: AtomicU64,
    /// A task has panicked, and has not made a step since.
    pub(super) is_down: AtomicBool,
    pub panics: AtomicU64,
}

impl Health {
    /// Runs one step, where others can see how long it takes.
    #[inline(always)]
    pub fn watch<T>(&self, step: impl FnOnce() -> T) -> T {
        self.busy_since.store(time::since(self.epoch).as_secs(), Relaxed);
        let outcome = step();
        self.busy_since.store(NOT_BUSY, Relaxed);
        outcome
    }

    /// `None` while it works.
    pub fn fault(&self) -> Option<&'static str> {
        let busy_for = time::since(self.epoch).as_secs().saturating_sub(self.busy_since.load(Relaxed));
        if self.is_down.load(Relaxed) {
            Some("has panicked, and is restarting")
        } else {
            (busy_for > MAX_STEP.as_secs()).then_some("is stuck")
        }
    }
}

#[derive(Default)]
pub struct HealthReport(Mutex<Vec<Arc<Health>>>);

impl HealthReport {
    pub fn add(&self, name: &str, is_vital: bool) -> Arc<Health> {
        let (busy_since, is_down, panics) = (NOT_BUSY.into(), false.into(), 0.into());
        let health =
            Arc::new(Health { name: name.into(), is_vital, epoch: time::now(), busy_since, is_down, panics });
        self.0.lock().push(Arc::clone(&health));
        health
    }

    pub fn threads(&self) -> Vec<Arc<Health>> {
        self.0.lock().clone()
    }

    /// Whether a vital thread does not work, and a line for each thread that does not.
    pub fn faults(&self) -> (bool, String) {
        let threads = self.0.lock();
        let faults: Vec<_> = threads.iter().filter_map(|health| Some((health, health.fault()?))).collect();
        let lines = faults.iter().map(|(health, fault)| format!("{} {fault}\n", health.name));
        (faults.iter().any(|(health, _)| health.is_vital), lines.collect())
    }
}

/// Ends the process if it is dropped by a panic. A worker or an acceptor cannot be restarted without its sockets,
/// and the clients of one that had gone would wait for ever.
pub struct ExitOnPanic(pub &'static str);

impl Drop for ExitOnPanic {
    fn drop(&mut self) {
        if std::thread::panicking() {
            tracing::error!("exiting, since {} has panicked", self.0);
            std::process::exit(1);
        }
    }
}
