//! Tracks a sample of keys, cached or not, for several times as long as the cache could keep them. So it
//! observes reads that come long after an eviction, as in a long loop.

use std::sync::Arc;

use hashbrown::HashTable;

use super::class::Class;
use super::clock::{PERIOD, Ticks, age_or_zero};
use super::density::Model;
use super::groups::{Group, Groups};
use super::hazards::{Hazards, RowMut};
use super::params::ForecastParams;
use super::saved::SavedModel;
use crate::learn::{Learner, Progress, Published};
use crate::sketch::KeySample;

/// Keys tracked per cached item, before sampling.
const HORIZON: f32 = 10.0;
/// The fraction of the cache's size that open intervals may use.
const MEMORY_SHARE: f32 = 0.02;
/// However small the items, fewer than this give a model that is worse than none.
const MIN_INTERVALS: f32 = 100.0;
const MIN_INTERVALS_PER_ITEM: f32 = 1.0;
const ENOUGH_INTERVALS: f32 = 2500.0;
const PERIODS_PER_MODEL: f32 = 0.25;
const MIN_REQUESTS_PER_MODEL: f32 = 500.0;
const HALF_LIFE_IN_PERIODS: f32 = 40.0;

#[derive(Clone, Copy)]
pub struct SampledKey {
    id: u32,
    /// The smallest sample threshold that includes this key, as [`coarse`] encodes it.
    rank: u16,
}

/// An order-preserving encoding, exact to about one part in 256.
fn coarse(threshold: u64) -> u16 {
    ((threshold as f32).to_bits() >> 15) as u16
}

impl SampledKey {
    #[inline(always)]
    pub fn of(hash: u64, sample: KeySample) -> Option<Self> {
        sample.contains(hash).then(|| Self { id: (hash >> 32) as u32, rank: coarse((hash as u32).into()) })
    }
}

#[derive(Clone, Copy)]
pub struct Access {
    pub key: SampledKey,
    pub now: Ticks,
    pub group: Group,
    pub class: Class,
    pub is_read: bool,
    pub seconds: u32,
    /// In seconds.
    pub expires: u32,
}

#[derive(Clone, Copy)]
pub struct Status {
    pub now: Ticks,
    pub seconds: u32,
    /// The whole cache's size.
    pub items: f32,
    pub bytes: f32,
}

#[derive(Clone, Copy)]
pub enum Sample {
    Access(Access),
    Deleted { key: SampledKey, now: Ticks },
    Status(Status),
}

/// An open inter-arrival interval: from a key's last access to its next read.
#[derive(Clone, Copy)]
struct Interval {
    id: u32,
    rank: u16,
    /// The group, above the class.
    tag: u16,
    began: Ticks,
    expires: u32,
}

impl Interval {
    fn new(&Access { key, now, group, class, expires, .. }: &Access) -> Self {
        let tag = (group.index() * Class::COUNT + class.index()) as u16;
        Self { id: key.id, rank: key.rank, tag, began: now, expires }
    }

    fn row<'a>(&self, hazards: &'a mut Hazards, groups: &Groups) -> RowMut<'a> {
        let tag = usize::from(self.tag);
        hazards.row(groups.table(Group::at(tag / Class::COUNT)), Class::at(tag))
    }

    /// Adds its exposure since that was last counted, and returns its age.
    fn expose(&self, row: &mut RowMut, counted_until: Ticks, now: Ticks) -> Ticks {
        let age = age_or_zero(self.began, now);
        row.expose(age_or_zero(self.began, counted_until).min(age), age);
        age
    }
}

fn spread(id: u32) -> u64 {
    u64::from(id).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(26)
}

pub struct ForecastLearner {
    intervals: HashTable<Interval>,
    hazards: Hazards,
    groups: Groups,
    /// Every interval's exposure has been counted up to this time.
    counted_until: Option<Ticks>,
    max_intervals: usize,
    params: ForecastParams,
    published: Arc<Published<Model>>,
}

impl ForecastLearner {
    pub fn new(params: ForecastParams, groups: Groups, published: Arc<Published<Model>>) -> Self {
        let (intervals, hazards) = Default::default();
        Self { intervals, hazards, groups, counted_until: None, max_intervals: 0, params, published }
    }

    fn publish(&self, sample: KeySample) {
        self.published.publish(Model {
            curves: self.hazards.curves(),
            profiles: self.groups.profiles(),
            sample,
        });
    }

    /// Closes the key's interval, if it has one. `read_at` is the time of the read that ends it, in
    /// seconds; `None` censors it.
    fn close_interval(&mut self, key: SampledKey, now: Ticks, read_at: Option<u32>) {
        let Ok(found) = self.intervals.find_entry(spread(key.id), |interval| interval.id == key.id) else {
            return;
        };
        let (interval, _) = found.remove();
        let mut row = interval.row(&mut self.hazards, &self.groups);
        let age = interval.expose(&mut row, self.counted_until.unwrap_or(now), now);
        match read_at {
            Some(seconds) if seconds < interval.expires => row.count_read(age),
            _ => row.count_censored(age),
        }
    }

    fn access(&mut self, access: &Access) {
        let &Access { key, now, .. } = access;
        let is_read = access.is_read || !self.params.use_deletes;
        self.close_interval(key, now, is_read.then_some(access.seconds));
        if self.intervals.len() < self.max_intervals {
            self.intervals
                .insert_unique(spread(key.id), Interval::new(access), |interval| spread(interval.id));
        }
    }

    fn refit(&mut self, status: &Status) {
        let counted_until = self.counted_until.replace(status.now).unwrap_or(status.now);
        let periods = age_or_zero(counted_until, status.now) as f32 / PERIOD as f32;
        self.groups.update(periods).into_iter().for_each(|table| self.hazards.forget(table));
        let horizon = status.items * HORIZON;
        let affordable = (status.bytes * MEMORY_SHARE / size_of::<Interval>() as f32)
            .max((status.items * MIN_INTERVALS_PER_ITEM).clamp(MIN_INTERVALS, ENOUGH_INTERVALS));
        self.max_intervals = horizon.min(affordable).min(self.params.sampled_keys as f32) as usize;
        let sample = KeySample::with_rate((self.max_intervals as f32 / horizon).into());

        let mut ages = Vec::with_capacity(self.intervals.len());
        self.intervals.retain(|interval| {
            // A key that is no longer sampled may have been read unseen.
            if interval.rank > coarse(sample.threshold()) {
                return false;
            }
            let mut row = interval.row(&mut self.hazards, &self.groups);
            let age = interval.expose(&mut row, counted_until, status.now);
            if interval.expires <= status.seconds {
                row.count_censored(age);
                return false;
            }
            ages.push(age);
            true
        });
        // Drop the oldest, to leave space for the next round's keys.
        let kept = self.max_intervals - self.max_intervals / 16;
        if ages.len() > kept {
            let oldest = *ages.select_nth_unstable(kept - self.max_intervals / 16).1;
            self.intervals.retain(|interval| age_or_zero(interval.began, status.now) < oldest);
            self.intervals.shrink_to(self.max_intervals, |interval| spread(interval.id));
        }

        self.publish(sample);
        self.hazards.decay((-periods / HALF_LIFE_IN_PERIODS).exp2());
    }
}

impl Learner for ForecastLearner {
    type Sample = Sample;

    fn learn(&mut self, _: usize, samples: &[Sample]) -> anyhow::Result<Progress> {
        let mut progress = Progress::Collected;
        for sample in samples {
            match sample {
                Sample::Access(access) => self.access(access),
                &Sample::Deleted { key, now } => self.close_interval(key, now, None),
                Sample::Status(status) => {
                    let every = (PERIOD as f32 * PERIODS_PER_MODEL.max(MIN_REQUESTS_PER_MODEL / status.items))
                        as Ticks;
                    if self
                        .counted_until
                        .is_none_or(|last| (status.now.wrapping_sub(last) as i32).unsigned_abs() >= every)
                    {
                        self.refit(status);
                        progress = Progress::Ran;
                    }
                }
            }
        }
        Ok(progress)
    }

    fn memory(&self) -> usize {
        self.intervals.allocation_size() + self.hazards.memory() + self.groups.memory()
    }

    fn export_model(&self) -> anyhow::Result<Vec<u8>> {
        Ok(serde_json::to_vec(&SavedModel::of(&self.groups, &self.hazards))?)
    }

    fn import_model(&mut self, bytes: &[u8]) -> anyhow::Result<()> {
        self.hazards = serde_json::from_slice::<SavedModel>(bytes)?.restore(&mut self.groups);
        self.intervals.clear();
        self.publish(KeySample::NONE);
        Ok(())
    }
}
