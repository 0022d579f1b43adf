//! The clock of the store and the server. A test can replace it on its own thread, with `simulated`.

use std::cell::Cell;
use std::time::{Duration, Instant, SystemTime};

#[inline(always)]
pub fn now() -> Instant {
    #[cfg(test)]
    if let Some(now) = simulated::now() {
        return now;
    }
    Instant::now()
}

#[inline]
pub fn since(earlier: Instant) -> Duration {
    now().saturating_duration_since(earlier)
}

/// The time since 1970.
pub fn unix() -> Duration {
    #[cfg(test)]
    if let Some(now) = simulated::unix() {
        return now;
    }
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// Lets a worker that waits for this core run. The caller must hold no lock.
///
/// On a busy host each yield costs a whole time slice, which would starve a thread that yields often. So after a
/// yield the thread goes on for several times as long as it was away.
pub fn yield_now() {
    const RUN_PER_WAIT: u32 = 8;
    const MIN_RUN: Duration = Duration::from_micros(20);
    thread_local!(static NEXT_YIELD: Cell<Option<Instant>> = const { Cell::new(None) });

    #[cfg(test)]
    if simulated::sleep(Duration::ZERO) {
        return;
    }
    let before = Instant::now();
    if NEXT_YIELD.get().is_none_or(|next| next <= before) {
        std::thread::yield_now();
        let after = Instant::now();
        NEXT_YIELD.set(Some(after + MIN_RUN.max((after - before) * RUN_PER_WAIT)));
    }
}

/// Time that passes only when the test says so.
#[cfg(test)]
pub mod simulated {
    use std::cell::RefCell;
    use std::rc::Rc;

    use super::*;

    /// Runs everything else for this long, while its caller is blocked.
    pub type Scheduler = Rc<dyn Fn(Duration)>;

    thread_local! {
        /// The start, and the time since.
        static CLOCK: Cell<Option<(Instant, Duration)>> = const { Cell::new(None) };
        static SCHEDULER: RefCell<Option<Scheduler>> = const { RefCell::new(None) };
    }

    pub fn start() {
        CLOCK.set(Some((Instant::now(), Duration::ZERO)));
    }

    pub fn set_scheduler(scheduler: Option<Scheduler>) {
        SCHEDULER.set(scheduler);
    }

    pub fn elapsed() -> Duration {
        CLOCK.get().map_or(Duration::ZERO, |(_, elapsed)| elapsed)
    }

    pub fn advance(by: Duration) {
        CLOCK.set(CLOCK.get().map(|(start, elapsed)| (start, elapsed + by)));
    }

    /// Returns whether there is a scheduler.
    pub fn sleep(duration: Duration) -> bool {
        SCHEDULER.with_borrow(Clone::clone).map(|scheduler| scheduler(duration)).is_some()
    }

    pub(super) fn now() -> Option<Instant> {
        CLOCK.get().map(|(start, elapsed)| start + elapsed)
    }

    pub(super) fn unix() -> Option<Duration> {
        CLOCK.get().map(|(_, elapsed)| Duration::from_secs(1_800_000_000) + elapsed)
    }
}
