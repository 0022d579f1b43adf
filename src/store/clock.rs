//! The store's time, and memcached's rules for expiry.

use std::time::{Duration, Instant};

use crate::policy::Micros;
use crate::time;

/// Whole seconds on the store's [`Clock`].
pub type Seconds = u32;

/// Counts from the start of the process, so a step of the wall clock moves no expiry.
pub struct Clock {
    origin: Instant,
    unix_origin: u64,
}

impl Clock {
    pub(super) fn new() -> Self {
        // Ticking together with the wall clock makes an expiry given as a Unix time exact.
        let (now, unix) = (time::now(), time::unix());
        let into_second = Duration::from_nanos(unix.subsec_nanos().into());
        Self { origin: now.checked_sub(into_second).unwrap_or(now), unix_origin: unix.as_secs() }
    }

    /// The same at each call, as in memcached, even if the wall clock has been stepped.
    pub fn unix_at(&self, seconds: Seconds) -> u64 {
        self.unix_origin + u64::from(seconds)
    }

    pub fn now(&self) -> Seconds {
        self.at(time::now())
    }

    #[inline]
    pub fn at(&self, instant: Instant) -> Seconds {
        instant.duration_since(self.origin).as_secs() as Seconds
    }

    #[inline]
    pub fn micros_at(&self, instant: Instant) -> Micros {
        instant.duration_since(self.origin).as_micros() as Micros
    }

    pub fn unix_now() -> u64 {
        time::unix().as_secs()
    }

    /// Periodic tasks pause until a multiple of their period, so that an idle thread wakes once for all of them.
    pub fn until_next(&self, period: Duration) -> Duration {
        period - Duration::from_nanos((time::since(self.origin).as_nanos() % period.as_nanos()) as u64)
    }
}

/// The first second at which an item is gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Expiry(pub(super) Seconds);

impl Expiry {
    pub const NEVER: Self = Self(Seconds::MAX);
    const MAX_RELATIVE: i64 = 30 * 24 * 60 * 60;

    /// Reads a client's `exptime`: zero is never, a negative one is past, up to thirty days counts
    /// from now, and anything more is a Unix time.
    #[inline]
    pub fn from_exptime(exptime: i64, now: Seconds) -> Self {
        let from_now = match exptime {
            0 => return Self::NEVER,
            ..=Self::MAX_RELATIVE => exptime,
            _ => exptime - Clock::unix_now() as i64,
        };
        Self(from_now.saturating_add(now.into()).clamp(0, i64::from(Seconds::MAX - 1)) as Seconds)
    }

    #[inline]
    pub fn has_passed(self, now: Seconds) -> bool {
        self.0 <= now
    }

    #[inline]
    pub fn seconds_left(self, now: Seconds) -> Option<u32> {
        (self != Self::NEVER).then(|| self.0.saturating_sub(now))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn exptime_follows_memcached() {
        let left = |exptime| Expiry::from_exptime(exptime, 100).seconds_left(100);
        assert_eq!(
            [0, -1, 1, 2_592_000, 2_592_001].map(left),
            [None, Some(0), Some(1), Some(2_592_000), Some(0)]
        );
        assert!(matches!(left(Clock::unix_now() as i64 + 50), Some(49..=50)));
        assert!(left(0xffff_ffff) > Some(1_000_000_000));
        assert_eq!([i64::MIN, i64::MAX].map(left), [Some(0), Some(u32::MAX - 101)]);
    }
}
