//! Ranks items for eviction: by hit density, but with state held for as long as LRU would hold it.

use super::clock::{PERIOD, Ticks, age, bucket};
use super::density::{Curve, ONE_HIT_PER_PERIOD, STEPS, log_scale};
use super::families::FamilyTable;
use super::record::{Origin, Record};
use crate::policy::tiering::Outlook;

/// The density of a new item of mean size with no predicted reads: about one hit in 2,000 periods.
const FLOOR: i32 = 110;

/// State scores at least `hot + SLOPE * (MARGIN - age / lru_age)`, where `hot` is the density of an item of
/// mean size with one hit in LRU's age. A steep ramp, not a step, so that an error in that age moves the
/// threshold a little and does not push out every cached item.
const SLOPE: f32 = 800.0;
/// Covers the memory that LRU would not spend on ghosts and a learner.
const MARGIN: f32 = 1.05;
/// The threshold stays within this of `hot`, which is 0.925 of LRU's age on the ramp.
const MAX_ABOVE_HOT: i32 = 100;

/// Times within a stay on flash, as shares of LRU's age, and the part of the stay that each stands for.
const STAY: [(f32, f32); 4] = [(0.03, 0.0625), (0.15, 0.1875), (0.375, 0.25), (0.75, 0.5)];

/// The state of the shard at one point in time.
pub struct Scorer<'a> {
    pub curves: &'a [Curve],
    pub families: &'a FamilyTable,
    pub now: Ticks,
    pub stale_age: Ticks,
    pub lru_age: Ticks,
    pub mean_weight: u8,
    /// Zero if the objective is bytes, so that size does not count.
    pub weight_mask: u8,
}

impl Scorer<'_> {
    fn hot(&self) -> i32 {
        let weight = i32::from(self.mean_weight & self.weight_mask);
        ONE_HIT_PER_PERIOD + log_scale(PERIOD as f32 / self.lru_age as f32) - weight
    }

    pub fn max_threshold(&self) -> i32 {
        self.hot() + MAX_ABOVE_HOT
    }

    /// A test for scores at or below `threshold`. Most items fail it by their age or their curve alone, which
    /// is cheaper than their score.
    #[inline(always)]
    pub fn is_at_most(&self, threshold: i32) -> impl Fn(&Record) -> bool {
        let protected_age =
            (self.lru_age as f32 * (MARGIN - (threshold as f32 + (1 - self.hot()) as f32) / SLOPE)) as Ticks;
        move |record| {
            let age = age(record.accessed, self.now);
            if (record.origin() == Origin::STATE) & (age < protected_age) {
                return false;
            }
            self.density(record, age).is_none_or(|density| density <= threshold)
                && self.score(record) <= threshold
        }
    }

    /// Per byte, if the objective is hits. `None` if the model has nothing to say.
    #[inline(always)]
    fn density(&self, record: &Record, age: Ticks) -> Option<i32> {
        let curve = self.curves.get(record.class().index()).filter(|_| age < self.stale_age)?;
        Some(i32::from(curve[bucket(age)]) - i32::from(record.weight & self.weight_mask))
    }

    /// Items with no predicted reads rank below all others, in LRU order whatever their size: a tiny dead
    /// item must not outlast a large new one.
    #[inline(always)]
    fn density_or_floor(&self, record: &Record, age: Ticks) -> i32 {
        let floor = FLOOR - i32::from(self.mean_weight & self.weight_mask) - bucket(age) as i32 * (STEPS / 2);
        self.density(record, age).map_or(floor, |density| density.max(floor))
    }

    pub fn outlook(&self, record: &Record) -> Outlook {
        let age = age(record.accessed, self.now);
        let at = |age| self.density_or_floor(record, age) as f32 / STEPS as f32;
        // A stale item is no likelier to be read later, and one that is not will not become so by waiting.
        let fresh = Self { stale_age: if age < self.stale_age { Ticks::MAX } else { 0 }, ..*self };
        let later = |share: f32| {
            let age = age.saturating_add((self.lru_age as f32 * share) as Ticks);
            (fresh.density_or_floor(record, age) as f32 / STEPS as f32).exp2()
        };
        Outlook {
            density: at(age),
            expects_reads: self
                .density(record, age)
                .is_some_and(|density| density >= self.density_or_floor(record, age)),
            lasting_density: STAY.iter().map(|&(share, weight)| weight * later(share)).sum::<f32>().log2(),
            is_protected: record.is_state(self.families)
                && (age as f32) < self.lru_age as f32 * (MARGIN - MAX_ABOVE_HOT as f32 / SLOPE),
        }
    }
    #[inline]
    pub fn score(&self, record: &Record) -> i32 {
        let age = age(record.accessed, self.now);
        if bucket(age) == 0 {
            // The minimum residency.
            return i32::MAX - 1 - age as i32;
        }
        let score = self.density_or_floor(record, age);
        if !record.is_state(self.families) {
            return score;
        }
        score.max((self.hot() as f32 + SLOPE * (MARGIN - age as f32 / self.lru_age as f32)) as i32)
    }
}
