//! A token bucket that bounds the bytes written in any 24 hours.

use crate::store::Seconds;

const DAY: f64 = 86_400.0;

/// This share of a day's bytes may be written at once. The rest comes evenly.
const BURST: f64 = 0.125;

pub struct WriteLimit {
    per_day: f64,
    tokens: f64,
    refilled: Seconds,
}

impl WriteLimit {
    pub fn new(per_day: Option<u64>, now: Seconds) -> Self {
        let per_day = per_day.unwrap_or(u64::MAX) as f64;
        Self { per_day, tokens: BURST * per_day, refilled: now }
    }

    pub fn refill(&mut self, now: Seconds) {
        // Threads read the clock before they take the lock, so `now` may go back.
        let days = f64::from(now.saturating_sub(self.refilled)) / DAY;
        self.refilled = self.refilled.max(now);
        self.tokens = (self.tokens + days * (1.0 - BURST) * self.per_day).min(BURST * self.per_day);
    }

    pub fn left(&self) -> u64 {
        self.tokens as u64
    }

    pub fn spend(&mut self, bytes: u64) {
        self.tokens -= bytes as f64;
    }

    pub fn refund(&mut self, bytes: u64) {
        self.tokens += bytes as f64;
    }

    /// From 0, while half of the burst is left, to 1.
    pub fn scarcity(&self) -> f32 {
        (1.0 - 2.0 * self.tokens / (BURST * self.per_day)).clamp(0.0, 1.0) as f32
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_day_exceeds_the_limit_and_a_busy_one_nearly_reaches_it() {
        let (mut limit, mut random) = (WriteLimit::new(Some(1 << 40), 0), fastrand::Rng::with_seed(1));
        let spend_all = |minute: u32| {
            limit.refill(60 * minute);
            let bytes =
                if (minute / 300).is_multiple_of(3) && random.u8(..100) > 0 { 0 } else { limit.left() };
            limit.spend(bytes);
            bytes
        };
        let minutes: Vec<u64> = (0..10_000).map(spend_all).collect();
        let busiest = minutes.windows(1440).map(|day| day.iter().sum::<u64>()).max().unwrap();
        assert!((900 << 30..=1 << 40).contains(&busiest), "{busiest}");
    }
}
