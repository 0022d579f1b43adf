//! Ranks items for eviction: those that are not protected, by their value per byte.

use super::clock::{PERIOD, Ticks, age, bucket};
use super::density::{Curve, STEPS, log_scale};
use super::groups::{Group, Terms};
use super::origin::Origin;
use super::record::Record;
use crate::policy::tiering::Outlook;

/// The density of a new item of mean size with no predicted reads: about one hit in 2,000 periods.
const FLOOR: i32 = 110;
const MIN_RESIDENCY: Ticks = PERIOD / 128;
/// Above any value. Each kind of protection then has a range of its own, with a score for each age.
pub const PROTECTED: i32 = 512;
const RANGE: i32 = 32 * STEPS + 1;
pub const SCORES: std::ops::Range<i32> = -PROTECTED..PROTECTED + 4 * RANGE;

/// Times within a stay on flash, as shares of LRU's age, and the part of the stay that each stands for.
const STAY: [(f32, f32); 4] = [(0.03, 0.0625), (0.15, 0.1875), (0.375, 0.25), (0.75, 0.5)];

/// From the weakest.
#[derive(Clone, Copy)]
enum Protection {
    /// It may not be evicted early, and LRU would still hold it.
    LruStay,
    Reserve,
    Kept,
    New,
}

/// The state of the shard at one point in time.
#[derive(Clone, Copy)]
pub struct Scorer<'a> {
    pub curves: &'a [Curve],
    pub terms: &'a [Terms],
    pub now: Ticks,
    /// An item of this age is overdue: LRU would be about to evict it. Any other eviction is early.
    pub overdue_age: Ticks,
    pub evicts_early: bool,
    /// Whether overdue items go first, whatever the model says.
    pub ignores_model: bool,
    pub mean_weight: u8,
    /// Zero if the objective is bytes, so that size does not count.
    pub weight_mask: u8,
}

/// Only a fill in a cache group, or a key that the operator declares so, can be had again after an eviction.
#[inline(always)]
pub fn is_refillable(record: &Record, terms: &[Terms]) -> bool {
    let terms = &terms[record.group().index()];
    (record.origin() == Origin::DECLARED) | ((record.origin() != Origin::STATE) & terms.is_cache)
}

impl Scorer<'_> {
    #[inline(always)]
    pub fn age(&self, record: &Record) -> Ticks {
        age(record.accessed, self.now)
    }

    #[inline(always)]
    fn protection(&self, record: &Record, age: Ticks) -> Option<Protection> {
        let terms = &self.terms[record.group().index()];
        if age < MIN_RESIDENCY {
            Some(Protection::New)
        } else if age < terms.reserved_until && record.origin() != Origin::DECLARED {
            Some(if record.group() == Group::KEPT { Protection::Kept } else { Protection::Reserve })
        } else if (age < self.overdue_age) & !(self.evicts_early & is_refillable(record, self.terms)) {
            Some(Protection::LruStay)
        } else {
            None
        }
    }

    /// The value of an item that is not protected.
    #[inline(always)]
    pub fn value_if_evictable(&self, record: &Record) -> Option<i32> {
        let age = self.age(record);
        // The commonest protection needs nothing but the record.
        let is_young_state = (record.origin() == Origin::STATE) & (age < self.overdue_age);
        (!is_young_state && self.protection(record, age).is_none()).then(|| self.value(record, age))
    }

    /// The lowest goes first. Among items with the same protection, that is the oldest.
    #[inline]
    pub fn score(&self, record: &Record) -> i32 {
        let age = self.age(record);
        match self.protection(record, age) {
            None => self.value(record, age),
            Some(kind) => PROTECTED + (kind as i32 + 1) * RANGE - 1 - log_scale(age.max(1) as f32),
        }
    }

    /// Expected hits per unit of time, times what a hit is worth, per byte. `None` if the model has nothing to say.
    #[inline(always)]
    fn predicted_value(&self, record: &Record, age: Ticks) -> Option<i32> {
        let terms = &self.terms[record.group().index()];
        let curve = self.curves.get(terms.table.row(record.class())).filter(|_| !self.ignores_model)?;
        Some(
            i32::from(curve[bucket(age)]) + i32::from(terms.hit_value)
                - i32::from(record.weight & self.weight_mask),
        )
    }

    /// Items with no predicted reads rank below all others, in LRU order whatever their size: a tiny dead
    /// item must not outlast a large new one.
    #[inline(always)]
    fn value(&self, record: &Record, age: Ticks) -> i32 {
        let floor =
            FLOOR - i32::from(self.mean_weight & self.weight_mask) - log_scale(age as f32 + 1.0) + 8 * STEPS;
        self.predicted_value(record, age).map_or(floor, |value| value.max(floor))
    }

    pub fn outlook(&self, record: &Record) -> Outlook {
        let age = self.age(record);
        let at = |age| self.value(record, age) as f32 / STEPS as f32;
        let later = |share: f32| at(age.saturating_add((self.overdue_age as f32 * share) as Ticks)).exp2();
        // A value that leaves memory for flash is not evicted, so neither newness nor a ban on early eviction holds it.
        let unbanned = Self { evicts_early: true, ..*self };
        Outlook {
            density: at(age),
            expects_reads: self.predicted_value(record, age) == Some(self.value(record, age)),
            lasting_density: STAY.iter().map(|&(share, weight)| weight * later(share)).sum::<f32>().log2(),
            is_protected: unbanned.protection(record, age.max(MIN_RESIDENCY)).is_some(),
        }
    }
}
