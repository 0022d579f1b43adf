//! The learning rate, adapted by hill climbing on the hit ratio of successive windows.

use crate::policy::Residents;

const MIN: f64 = 0.001;
const MAX: f64 = 1.0;
/// Windows with no hits, or fewer than the last, after which the rate starts over.
const PATIENCE: u32 = 10;

#[derive(Default)]
pub struct LearningRate {
    rate: f64,
    /// The rate and the hit ratio of the last window.
    last: (f64, f64),
    /// A window has as many requests as the cache holds items.
    window: usize,
    requests: usize,
    hits: usize,
    bad_windows: u32,
}

fn initial(items: usize) -> f64 {
    (2.0 * std::f64::consts::LN_2 / items.max(1) as f64).sqrt().clamp(MIN, MAX)
}

/// Smaller changes are noise.
fn round_to_thousandths(value: f64) -> f64 {
    (value * 1000.0).round() / 1000.0
}

impl LearningRate {
    pub fn get(&self) -> f64 {
        self.rate
    }

    #[inline]
    pub fn count(&mut self, is_hit: bool, residents: &dyn Residents, random: &mut fastrand::Rng) {
        self.hits += usize::from(is_hit);
        self.requests += 1;
        if self.requests >= self.window {
            self.end_window(residents.count_when_full(), random);
        }
    }

    fn end_window(&mut self, items: usize, random: &mut fastrand::Rng) {
        let hit_ratio = round_to_thousandths(self.hits as f64 / self.requests as f64);
        let (step, gain) =
            (round_to_thousandths(self.rate) - round_to_thousandths(self.last.0), hit_ratio - self.last.1);
        let is_first = self.window == 0;
        (self.last, self.window, self.requests, self.hits) = ((self.rate, hit_ratio), items, 0, 0);
        if is_first {
            self.rate = initial(items);
        } else if step * gain != 0.0 {
            // Keep the direction if the last step helped, and reverse it if not.
            self.rate += (step * gain).signum() * (self.rate * step).abs();
            self.bad_windows = 0;
        } else if gain < 0.0 || hit_ratio == 0.0 {
            self.bad_windows += 1;
            if self.bad_windows == PATIENCE {
                (self.rate, self.bad_windows) = (initial(items), 0);
            } else if gain < 0.0 {
                self.rate = (self.rate * if random.bool() { 1.25 } else { 0.75 }).clamp(5.0 * MIN, 0.9 * MAX);
            }
        }
        self.rate = self.rate.clamp(MIN, MAX);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_goes_on_while_hits_rise_turns_when_they_fall_and_starts_over_when_there_are_none() {
        let (mut rate, mut random) = (LearningRate::default(), fastrand::Rng::with_seed(1));
        let mut window = |hits| {
            (rate.hits, rate.requests) = (hits, 100);
            rate.end_window(100, &mut random);
            rate.get()
        };
        let rates = [0, 40, 50, 30].map(&mut window);
        assert!(
            rates[0] == initial(100) && rates[..3].is_sorted_by(|a, b| a < b) && rates[3] < rates[2],
            "{rates:?}"
        );
        assert!([0; 12].map(window).contains(&initial(100)));
    }
}
