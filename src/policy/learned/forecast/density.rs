//! The model: the hit density of an item of each class at each age.

use super::clock::{AGES, PERIOD, bucket_start};
use super::groups::Profile;
use crate::sketch::KeySample;

/// Density is stored as a logarithm, with this many steps per doubling.
pub const STEPS: i32 = 8;
/// The stored value of one hit per period.
const ONE_HIT_PER_PERIOD: i32 = 200;
/// The age bucket of about three periods.
const NEUTRAL_AGE: f32 = 18.0;
const MAX_DENSITY: i32 = u8::MAX as i32;

/// Close to `STEPS * log2(value)`: a float's bits are close to its logarithm.
#[inline(always)]
pub fn log_scale(value: f32) -> i32 {
    (value.to_bits() >> 20) as i32 - 127 * STEPS
}

/// The inverse of [`log_scale`].
#[inline(always)]
pub fn from_log_scale(log: i32) -> f32 {
    f32::from_bits(((log + 127 * STEPS) as u32) << 20)
}

pub type Curve = [u8; AGES];

pub struct Model {
    /// By table and class.
    pub curves: Vec<Curve>,
    /// By group.
    pub profiles: Vec<Profile>,
    /// The keys that shards report to the learner.
    pub sample: KeySample,
}

/// The cumulative hazards of a read and of censoring over one age bucket.
#[derive(Clone, Copy, Default)]
pub struct Hazard {
    pub read: f32,
    pub end: f32,
}

/// Expected hits and residency over a range of ages, for an item that is cached at its start.
#[derive(Clone, Copy)]
struct Segment {
    hits: f32,
    periods: f32,
    survival: f32,
}

impl Segment {
    fn new(hazard: Hazard, age: usize, share: f32) -> Self {
        let (read, any) = (share * hazard.read, share * (hazard.read + hazard.end));
        let survival = 1.0 / (1.0 + any + any * any / 2.0);
        let mean_residency = (1.0 + any / 2.0) * survival;
        let width = share * (bucket_start(age + 1) - bucket_start(age)) / PERIOD as f32;
        Self { hits: read * mean_residency, periods: width * mean_residency, survival }
    }

    /// Merges each of the `later` segments that raises the hit density, and returns how many remain.
    fn absorb(&mut self, later: &[Self]) -> usize {
        let mut left = later.len();
        while left > 0 && later[left - 1].hits * self.periods > self.hits * later[left - 1].periods {
            left -= 1;
            self.hits += self.survival * later[left].hits;
            self.periods += self.survival * later[left].periods;
            self.survival *= later[left].survival;
        }
        left
    }
}

/// `density(a) = max over b > a of E[hits in a..b] / E[time cached in a..b]`, a Gittins index. So an item
/// is kept through an idle time before a likely read.
///
/// `age_penalty` is subtracted for each age bucket.
pub fn curve(hazards: &[Hazard; AGES], age_penalty: f32) -> Curve {
    let (mut curve, mut later) = ([0; AGES], Vec::with_capacity(AGES));
    for age in (0..AGES).rev() {
        // On average an item has half of its own bucket ahead of it.
        let mut ahead = Segment::new(hazards[age], age, 0.5);
        ahead.absorb(&later);
        let age_penalty = ((age as f32 - NEUTRAL_AGE) * age_penalty).round() as i32;
        curve[age] = (ONE_HIT_PER_PERIOD + log_scale(ahead.hits / ahead.periods) - age_penalty)
            .clamp(0, MAX_DENSITY) as u8;
        let mut whole = Segment::new(hazards[age], age, 1.0);
        later.truncate(whole.absorb(&later));
        later.push(whole);
    }
    curve
}
