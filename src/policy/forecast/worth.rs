//! The model: what an item of each class is worth at each age.

use super::Record;
use super::clock::{AGES, LAP, Ticks, age, bucket, bucket_start};
use super::families::Families;

/// Worth is kept as a logarithm, with this many steps to a doubling.
const STEPS: i32 = 8;
/// What one hit for each lap in the cache is worth.
const ONE_HIT_A_LAP: i32 = 200;
/// The worth of a new item of mean size that has no future: about one hit in 2,000 laps.
const FLOOR: i32 = 110;
/// About three laps.
const UNTILTED_AGE: f32 = 18.0;
pub const HIGHEST: i32 = u8::MAX as i32;

/// Close to `STEPS * log2(value)`: a float's bits are close to its logarithm.
#[inline(always)]
pub fn log_scale(value: f32) -> i32 {
    (value.to_bits() >> 20) as i32 - 127 * STEPS
}

pub type Curve = [u8; AGES];

pub struct Model {
    /// By class.
    pub curves: Vec<Curve>,
    pub families: Families,
    /// Of all hashes, in 2^32nds.
    pub sampled_share: u32,
}

/// How many reads, and how many other ends of a wait, a key can expect while it passes through one
/// age bucket.
#[derive(Clone, Copy, Default)]
pub struct Hazard {
    pub read: f32,
    pub end: f32,
}

/// Some time in the cache, for an item that is there when it begins.
#[derive(Clone, Copy)]
struct Stretch {
    hits: f32,
    laps: f32,
    still_waiting: f32,
}

impl Stretch {
    fn new(hazard: Hazard, age: usize, share: f32) -> Self {
        let (read, any) = (share * hazard.read, share * (hazard.read + hazard.end));
        let still_waiting = 1.0 / (1.0 + any + any * any / 2.0);
        let mean_stay = (1.0 + any / 2.0) * still_waiting;
        let width = share * (bucket_start(age + 1) - bucket_start(age)) / LAP as f32;
        Self { hits: read * mean_stay, laps: width * mean_stay, still_waiting }
    }

    /// Joins on each of the `later` stretches that raises the hits per lap, and returns how many remain.
    fn absorb(&mut self, later: &[Self]) -> usize {
        let mut left = later.len();
        while left > 0 && later[left - 1].hits * self.laps > self.hits * later[left - 1].laps {
            left -= 1;
            self.hits += self.still_waiting * later[left].hits;
            self.laps += self.still_waiting * later[left].laps;
            self.still_waiting *= later[left].still_waiting;
        }
        left
    }
}

/// An item's worth is its best ratio of expected hits to expected time in the cache, over every
/// later age at which it could be dropped. So an item is kept through a lull before a likely read.
///
/// `tilt` is taken off for each age bucket.
pub fn curve(hazards: &[Hazard; AGES], tilt: f32) -> Curve {
    let (mut curve, mut later) = ([0; AGES], Vec::with_capacity(AGES));
    for age in (0..AGES).rev() {
        // On average an item has half of its own bucket ahead of it.
        let mut ahead = Stretch::new(hazards[age], age, 0.5);
        ahead.absorb(&later);
        let tilt = ((age as f32 - UNTILTED_AGE) * tilt).round() as i32;
        curve[age] = (ONE_HIT_A_LAP + log_scale(ahead.hits / ahead.laps) - tilt).clamp(0, HIGHEST) as u8;
        let mut whole = Stretch::new(hazards[age], age, 1.0);
        later.truncate(whole.absorb(&later));
        later.push(whole);
    }
    curve
}

/// Values items at one moment.
pub struct Appraiser<'a> {
    curves: &'a [Curve],
    now: Ticks,
    stale_age: Ticks,
    floor: i32,
}

impl<'a> Appraiser<'a> {
    pub fn new(model: Option<&'a Model>, now: Ticks, stale_age: Ticks, mean_weight: u8) -> Self {
        let curves = model.map_or(&[][..], |model| &model.curves);
        Self { curves, now, stale_age, floor: FLOOR - i32::from(mean_weight) }
    }

    /// Most items are above the bar by their curve alone, which is quicker to tell.
    #[inline(always)]
    pub fn is_worth_at_most(&self, record: &Record, bar: i32) -> bool {
        let age = age(record.accessed, self.now);
        let is_above = |curve: &Curve| i32::from(curve[bucket(age)]) - i32::from(record.weight) > bar;
        let is_kept = age < self.stale_age && self.curves.get(record.class.index()).is_some_and(is_above);
        !is_kept && self.worth(record) <= bar
    }

    /// Items for which the model sees no future are in LRU order below all others, whatever their
    /// size: a tiny dead item must not outlast a large new one. Before the first model that is all
    /// items.
    #[inline(always)]
    pub fn worth(&self, record: &Record) -> i32 {
        let age = age(record.accessed, self.now);
        let bucket = bucket(age);
        let floor = self.floor - bucket as i32 * (STEPS / 2);
        match self.curves.get(record.class.index()) {
            // The minimum stay.
            _ if bucket == 0 => i32::MAX - 1 - age as i32,
            Some(curve) if age < self.stale_age => {
                floor.max(i32::from(curve[bucket]) - i32::from(record.weight))
            }
            _ => floor,
        }
    }
}
