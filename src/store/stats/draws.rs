//! Random draws from a stream of events, spaced out as a second goes on. So an idle server reports every event, and a
//! busy one a few thousand a second.

use crate::store::Seconds;

/// The mean gap grows by one for every this many draws in a second.
const DRAWS_PER_STEP: usize = 16;

/// An event has one or more units, and each unit is drawn with the same probability.
#[repr(C)]
pub struct Draws {
    units_left: i64,
    mean_gap: f64,
    second: Seconds,
    draws: usize,
    /// How many such streams share the rate.
    streams: usize,
}

impl Draws {
    pub fn new(streams: usize) -> Self {
        Self { units_left: 1, mean_gap: 1.0, second: 0, draws: 0, streams }
    }

    pub fn never() -> Self {
        Self { units_left: i64::MAX, ..Self::new(1) }
    }

    #[inline(always)]
    pub fn count(&mut self, units: u32) {
        self.units_left -= i64::from(units);
    }

    #[inline(always)]
    pub fn is_due(&self) -> bool {
        self.units_left <= 0
    }

    /// Draws the event that is due. Returns how many events it represents.
    pub fn take(&mut self, units: u32, now: Seconds, random: &mut fastrand::Rng) -> f64 {
        let weight = 1.0 / (1.0 - (1.0 - self.mean_gap.recip()).powi(units as i32));
        (self.second, self.draws) = (now, if self.second == now { self.draws + 1 } else { 0 });
        self.mean_gap = (1 + self.draws * self.streams / DRAWS_PER_STEP) as f64;
        // A geometric gap has no memory, so the weight does not depend on where in the event it ended.
        self.units_left = 1 + ((1.0 - random.f64()).ln() / (1.0 - self.mean_gap.recip()).ln()) as i64;
        weight
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_weights_add_up_to_the_events_and_a_rare_large_one_is_drawn_often() {
        let (mut draws, mut random) = (Draws::new(4), fastrand::Rng::with_seed(1));
        let (mut estimates, mut counts) = ([0.0; 2], [0; 2]);
        for step in 0..1_000_000 {
            let is_large = step % 1000 == 0;
            let units = if is_large { 900 } else { 1 };
            draws.count(units);
            if draws.is_due() {
                estimates[usize::from(is_large)] += draws.take(units, step / 100_000, &mut random);
                counts[usize::from(is_large)] += 1;
            }
        }
        assert!((estimates[0] / 999_000.0 - 1.0).abs() < 0.05 && counts[0] < 15_000, "{estimates:?}");
        assert!((estimates[1] / 1000.0 - 1.0).abs() < 0.05 && counts[1] > 900, "{estimates:?}");
    }
}
