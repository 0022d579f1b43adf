//! Ends a background task's pause early.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::Thread;

#[derive(Default)]
pub struct Wakeup {
    thread: OnceLock<Thread>,
    is_pending: AtomicBool,
}

impl Wakeup {
    /// Cheap enough for every request: only the first call after [`Wakeup::take`] writes.
    #[inline]
    pub fn wake(&self) {
        if !self.is_pending.load(Relaxed)
            && !self.is_pending.swap(true, Relaxed)
            && let Some(thread) = self.thread.get()
        {
            thread.unpark();
        }
    }

    /// Whether it was woken since the last call. The next wake-up unparks the calling thread.
    pub fn take(&self) -> bool {
        self.thread.get_or_init(std::thread::current);
        self.is_pending.swap(false, Relaxed)
    }
}
