//! What a miss costs: a mean of the fill times' logarithms, which a few stalls cannot move far.

use serde::{Deserialize, Serialize};

use crate::policy::Micros;
use crate::policy::learned::forecast::density::{STEPS, log_scale};

/// Added to every fill time. A miss costs round trips that the server cannot see, and differences of
/// microseconds are noise.
const FIXED_COST: Micros = 300;
/// With the fixed cost, this bounds the ratio between any two groups.
const MAX_COST: Micros = 1_000_000;
/// A fill counts as no further than this from its group's estimate: a factor of four.
const MAX_DEVIATION: i32 = 2 * STEPS;
/// An estimate follows about this many fills.
const REMEMBERED_FILLS: f32 = 512.0;
/// The weight of the prior, in fills.
const PRIOR_WEIGHT: f32 = 1.0;
const ENOUGH_FILLS: f32 = 16.0;

/// Microseconds, on the log scale of density.
pub type LogCost = u8;

#[derive(Clone, Copy, Default, Deserialize, Serialize)]
pub struct FillTimes {
    count: f32,
    log_sum: f32,
}

impl FillTimes {
    #[inline]
    pub fn record(&mut self, time: Micros, estimate: Option<LogCost>) {
        let cost = log_scale((time.min(MAX_COST) + FIXED_COST) as f32);
        let near = |estimate: i32| cost.clamp(estimate - MAX_DEVIATION, estimate + MAX_DEVIATION);
        self.add(&Self { count: 1.0, log_sum: estimate.map(i32::from).map_or(cost, near) as f32 });
    }

    pub fn add(&mut self, other: &Self) {
        self.count += other.count;
        self.log_sum += other.log_sum;
    }

    pub fn decay(&mut self) {
        let kept = (REMEMBERED_FILLS / self.count).min(1.0);
        (self.count, self.log_sum) = (self.count * kept, self.log_sum * kept);
    }

    /// Zero if nothing was timed.
    pub fn mean(&self) -> f32 {
        self.log_sum / self.count.max(1.0)
    }

    /// The mean, shrunk toward `prior`.
    pub fn mean_or(&self, prior: f32) -> f32 {
        (self.log_sum + PRIOR_WEIGHT * prior) / (self.count + PRIOR_WEIGHT)
    }

    /// The mean, once it is good enough to judge outliers by.
    pub fn estimate(&self) -> Option<LogCost> {
        (self.count >= ENOUGH_FILLS).then(|| self.mean().round() as LogCost)
    }
}
