//! Times one connection's fills, which is how the server learns what a miss costs.

use crate::policy::{Micros, fill_time};

/// Fills closer together than this were computed together, and only sent apart.
const BATCHED: Micros = 1000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct FillTime {
    pub took: Micros,
    /// It was computed together with the fill before it.
    pub is_shared: bool,
}

impl FillTime {
    /// Over all fills, this adds up to the time that clients have waited.
    #[inline]
    pub fn spent(self) -> Micros {
        if self.is_shared { 0 } else { self.took }
    }

    pub fn seconds(self) -> f64 {
        f64::from(self.spent()) / 1e6
    }
}

/// The connection's latest fill.
#[derive(Clone, Copy, Default)]
pub struct FillTimer {
    missed_at: Micros,
    filled_at: Micros,
    took: Option<Micros>,
}

impl FillTimer {
    /// The backend's time for a fill that arrives `now`. The misses of one multi-get have one time, and their
    /// values are computed either together, or each after the one before.
    #[inline]
    pub fn time(&mut self, missed_at: Micros, now: Micros) -> Option<FillTime> {
        let is_shared = missed_at == self.missed_at && now.wrapping_sub(self.filled_at) < BATCHED;
        let took = if missed_at != self.missed_at {
            fill_time(missed_at, now)
        } else if is_shared {
            self.took
        } else {
            fill_time(self.filled_at, now)
        };
        *self = Self { missed_at, filled_at: now, took };
        took.map(|took| FillTime { took, is_shared })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn times<const N: usize>(fills: [(Micros, Micros); N]) -> [Micros; N] {
        let mut timer = FillTimer::default();
        fills.map(|(missed_at, now)| timer.time(missed_at, now).unwrap().took)
    }

    #[test]
    fn a_fill_after_a_multi_get_does_not_count_the_wait_for_earlier_ones() {
        assert_eq!(times([(100, 20_100), (100, 22_100), (100, 72_100)]), [20_000, 2000, 50_000]);
    }

    #[test]
    fn fills_that_are_sent_together_each_count_the_whole_time() {
        assert_eq!(times([(100, 20_100), (100, 20_100), (100, 20_300)]), [20_000; 3]);
    }

    #[test]
    fn an_outer_fill_includes_the_fills_within_it() {
        assert_eq!(times([(5000, 7000), (100, 7100)]), [2000, 7000]);
    }
}
