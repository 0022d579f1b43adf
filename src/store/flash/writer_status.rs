//! What the workers see of the writers, without a lock.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crate::store::Wakeup;
use crate::time;

const NEVER: u64 = u64::MAX;

/// Whether clients may wait for a writer to free memory: whether one has room, budget, and a file that keeps up.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Readiness {
    Unready,
    /// Unless a write ends, or room is made, before then.
    Until(Instant),
    Ready,
}

#[derive(Default)]
pub struct Signal {
    pub wakeup: Arc<Wakeup>,
    /// The writer is at work, or lacks room, budget or buffer. A wake-up would only cost a request its time.
    pub is_unavailable: AtomicBool,
}

/// Times are in milliseconds since `epoch`.
pub struct WriterStatus {
    /// One for each writer.
    pub signals: Box<[Signal]>,
    epoch: Instant,
    ready_until: AtomicU64,
    oldest_call: AtomicU64,
    /// They have not freed memory in good time, whatever their readiness.
    pub is_behind: AtomicBool,
    /// It has been reported that a call does not return.
    pub is_stalled: AtomicBool,
}

impl WriterStatus {
    pub fn new(writers: usize) -> Self {
        Self {
            signals: (0..writers).map(|_| Signal::default()).collect(),
            epoch: time::now(),
            ready_until: 0.into(),
            oldest_call: NEVER.into(),
            is_behind: false.into(),
            is_stalled: false.into(),
        }
    }

    fn millis(&self, instant: Instant) -> u64 {
        (instant - self.epoch).as_millis() as u64
    }

    pub fn publish(&self, readiness: Readiness, oldest_call: Option<Instant>) {
        let ready_until = match readiness {
            Readiness::Unready => 0,
            Readiness::Until(deadline) => self.millis(deadline),
            Readiness::Ready => NEVER,
        };
        self.ready_until.store(ready_until, Relaxed);
        self.oldest_call.store(oldest_call.map_or(NEVER, |started| self.millis(started)), Relaxed);
    }

    pub fn is_ready(&self) -> bool {
        !self.is_behind.load(Relaxed) && self.millis(time::now()) < self.ready_until.load(Relaxed)
    }

    /// The age of the oldest call to a device that has yet to return.
    pub fn busy_for(&self) -> Duration {
        Duration::from_millis(self.millis(time::now()).saturating_sub(self.oldest_call.load(Relaxed)))
    }

    pub fn wake_available(&self) {
        let available = self.signals.iter().filter(|signal| !signal.is_unavailable.load(Relaxed));
        available.for_each(|signal| signal.wakeup.wake());
    }

    /// Room or buffer has been freed, which any of them may have lacked.
    pub fn make_available(&self) {
        self.signals.iter().for_each(|signal| signal.is_unavailable.store(false, Relaxed));
    }
}
