//! `forecast`: evicts the item with the lowest predicted hit density (hits per byte per unit of time).
//!
//! Each access puts a key in a [`class`]. The [`learner`] estimates each class's hazard rate of reads by
//! age, and turns that into a table of hit [`density`]. A clock [`hand`] sweeps the slots for the lowest.

mod class;
mod clock;
mod density;
mod families;
mod ghosts;
mod hand;
mod hazards;
mod learner;
mod params;
mod shift;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use bytemuck::{Pod, Zeroable};

use self::params::ForecastParams;
use crate::learn::{Published, SampleBuffer, Subscription};
use crate::memory::{PagedVec, prefetch_to_write};
use crate::policy::{
    Factory, Hit, Objective, Policy, Prefetch, PrefetchHint, Removal, Residents, Setup, Slot, Spec,
    VictimBatch, Write,
};
use class::{Class, LastAccess, Rate};
use clock::{Clock, PERIOD, SharedTime, Ticks};
use density::{Model, log_scale};
use ghosts::Ghosts;
use hand::Hand;
use learner::{Access, ForecastLearner, Sample, SampledKey, Status};
use shift::ShiftDetector;

pub const SPEC: Spec = Spec::new("forecast", "least likely to earn a hit, by learned hazard curves", start)
    .with_params::<ForecastParams>();

const BATCH: usize = 32;
/// The fraction of an item's size that its ghosts may use. Every item gets at least one.
const GHOST_SHARE: f32 = 0.03;
/// How often a shard tells the learner the time, however few of its keys are sampled.
const REPORT_EVERY: Ticks = PERIOD / 16;

fn start(setup: &Setup) -> anyhow::Result<Factory> {
    start_at(setup, SharedTime::at(0))
}

fn start_at(setup: &Setup, time: Arc<SharedTime>) -> anyhow::Result<Factory> {
    let (objective, shards) = (setup.settings.objective, setup.shards);
    let mut params: ForecastParams = setup.settings.tuning.get()?;
    params.sampled_keys = params.sampled_keys.min(setup.settings.max_tracked_keys.unwrap_or(usize::MAX));
    let published = Published::new();
    let link = setup.runtime.start(ForecastLearner::new(params, Arc::clone(&published)))?;
    Ok(Box::new(move |shard| {
        Box::new(Forecast {
            records: PagedVec::default(),
            ghosts: Ghosts::default(),
            clock: Clock::new(Arc::clone(&time)),
            hand: Hand::new(params.candidates),
            shift: ShiftDetector::default(),
            model: published.subscribe(),
            sample_buffer: link.sample_buffer(shard, BATCH),
            scale: Scale::default(),
            reported: 0,
            params,
            objective,
            shards,
        })
    }))
}

/// The per-item state.
#[derive(Clone, Copy, PartialEq, Pod, Zeroable)]
#[repr(C)]
struct Record {
    accessed: Ticks,
    class: Class,
    rate: Rate,
    /// The item's size on the log scale of density; zero when the objective is bytes.
    weight: u8,
}

const _: () = assert!(size_of::<Record>() == 8);

/// Values derived from the size of the cache and of its items, refreshed periodically.
#[derive(Default)]
struct Scale {
    /// In this shard, when it is full.
    items: usize,
    /// Of the whole cache.
    bytes: u64,
    mean_weight: u8,
    ghosts: usize,
    gap_classes: u16,
    inserts_until_refresh: usize,
}

struct Forecast {
    records: PagedVec<Record>,
    ghosts: Ghosts,
    clock: Clock,
    hand: Hand,
    shift: ShiftDetector,
    model: Subscription<Model>,
    sample_buffer: SampleBuffer<Sample>,
    scale: Scale,
    reported: Ticks,
    params: ForecastParams,
    objective: Objective,
    shards: usize,
}

impl Forecast {
    fn weight(&self, size: u32) -> u8 {
        match self.objective {
            Objective::Hits => log_scale(size as f32).max(0) as u8,
            Objective::Bytes => 0,
        }
    }

    fn count_insert(&mut self, size: u32, residents: &dyn Residents) {
        match self.scale.inserts_until_refresh.checked_sub(1) {
            Some(left) => self.scale.inserts_until_refresh = left,
            None => self.rescale(size, residents),
        }
    }

    #[cold]
    fn rescale(&mut self, incoming: u32, residents: &dyn Residents) {
        /// No real item is this small, so the sizes count items. They are taken to be pages.
        const UNSIZED: f32 = 16.0;
        let mean_size = (residents.used() + u64::from(incoming)) as f32 / (residents.count() + 1) as f32;
        let mean_bytes = if mean_size < UNSIZED { 4096.0 } else { mean_size };
        let items = (residents.capacity() as f32 / mean_size).max(1.0);
        let bytes = (items * mean_bytes) as u64 * self.shards as u64;
        self.clock.set_scale(items * self.shards as f32, mean_size);
        let affordable = (mean_bytes * GHOST_SHARE / ghosts::BYTES_EACH as f32).max(1.0);
        self.scale = Scale {
            items: items as usize,
            bytes,
            mean_weight: self.weight(mean_size as u32),
            ghosts: (items * affordable.min(self.params.ghosts_per_item as f32)) as usize,
            gap_classes: class::gap_classes_for(bytes),
            inserts_until_refresh: residents.count().min(256),
        };
    }

    /// The record after a read.
    #[inline(always)]
    fn after_read(&mut self, last: Option<LastAccess>, family: u8, weight: u8) -> (Record, Option<Ticks>) {
        let now = self.clock.now();
        let gap = last.map(|last| clock::age(last.accessed, now));
        let rate = last.zip(gap).map_or(Rate::ONE, |(last, gap)| last.rate.after_read(gap));
        let class = Class::of_read(family, rate, gap, self.scale.gap_classes);
        (Record { accessed: now, class, rate, weight }, gap)
    }

    fn signature(&self, write: &Write) -> u32 {
        let prefix = if self.params.use_prefix { write.prefix } else { 0 };
        families::signature(prefix, write.ttl.filter(|_| self.params.use_ttl))
    }

    fn family(&mut self, signature: u32) -> u8 {
        self.model.get().map_or(0, |model| model.families.number(signature))
    }

    /// The record after a write. Only a write that fills a miss counts as a read.
    fn after_write(&mut self, last: Option<LastAccess>, write: &Write, residents: &dyn Residents) -> Record {
        let signature = self.signature(write);
        let family = self.family(signature);
        let is_read = write.fills_miss || !self.params.use_writes;
        let record = if is_read {
            self.after_read(last, family, self.weight(write.size)).0
        } else {
            let now = self.clock.now();
            let rate = last.map_or(Rate::ZERO, |last| last.rate.after(clock::age(last.accessed, now)));
            Record {
                accessed: now,
                class: Class::of_write(family, rate),
                rate,
                weight: self.weight(write.size),
            }
        };
        if let Some(key) = self.sampled(write.hash) {
            let access = self.access(key, record, write.ttl, is_read, residents);
            self.sample_buffer.push(Sample::Access(Access { signature: Some(signature), ..access }));
        }
        self.report_if_due(residents);
        record
    }

    #[inline(always)]
    fn sampled(&mut self, hash: u64) -> Option<SampledKey> {
        SampledKey::of(hash, self.model.get()?.sample)
    }

    fn access(
        &self,
        key: SampledKey,
        record: Record,
        ttl: Option<u32>,
        is_read: bool,
        residents: &dyn Residents,
    ) -> Access {
        let seconds = residents.now();
        let expires =
            ttl.filter(|_| self.params.use_time_left).map_or(u32::MAX, |ttl| seconds.saturating_add(ttl));
        Access { key, now: record.accessed, class: record.class, is_read, seconds, expires, signature: None }
    }

    #[inline(always)]
    fn report_if_due(&mut self, residents: &dyn Residents) {
        let now = self.clock.now();
        if now.wrapping_sub(self.reported) >= REPORT_EVERY {
            self.reported = now;
            let (items, bytes) = (self.scale.items * self.shards, self.scale.bytes);
            self.sample_buffer.push(Sample::Status(Status {
                now,
                seconds: residents.now(),
                items: items as f32,
                bytes: bytes as f32,
            }));
            self.sample_buffer.flush();
        }
    }

    fn record_deletion(&mut self, hash: u64) {
        if let Some(key) = self.sampled(hash).filter(|_| self.params.use_deletes) {
            self.sample_buffer.push(Sample::Deleted { key, now: self.clock.now() });
        }
    }
}

impl Policy for Forecast {
    fn hit(&mut self, slot: Slot, hit: Hit, residents: &dyn Residents) {
        self.clock.advance_for_resident(hit.size);
        let old = self.records[slot];
        let (record, gap) = self.after_read(Some(old.into()), old.class.family(), old.weight);
        self.records[slot] = record;
        self.shift.record_hit(gap.unwrap_or_default());
        if let Some(key) = self.sampled(hit.hash) {
            self.sample_buffer.push(Sample::Access(self.access(
                key,
                record,
                residents.ttl(slot),
                true,
                residents,
            )));
        }
        self.report_if_due(residents);
    }

    fn insert(&mut self, write: &Write, residents: &dyn Residents) {
        self.count_insert(write.size, residents);
        self.clock.advance_for_insert(write.size);
        let last = self.ghosts.take(write.hash, self.clock.now());
        let record = self.after_write(last, write, residents);
        self.records.push(record);
        let gap = last.filter(|_| write.fills_miss).map(|last| clock::age(last.accessed, record.accessed));
        self.shift.record_insert(write.size, gap, residents.capacity(), record.accessed);
    }

    /// This is not a request, so the learner is not told.
    fn adopt(&mut self, write: &Write, saved_state: Option<u64>, residents: &dyn Residents) {
        self.count_insert(write.size, residents);
        let record = if let Some(saved_state) = saved_state {
            let (accessed, weight) =
                (self.clock.now().wrapping_sub(saved_state as Ticks), self.weight(write.size));
            Record {
                accessed,
                class: Class::at((saved_state >> 32) as u16 as usize),
                rate: Rate((saved_state >> 48) as u8),
                weight,
            }
        } else {
            self.clock.advance_for_insert(write.size);
            let family = self.family(self.signature(write));
            self.after_read(None, family, self.weight(write.size)).0
        };
        self.records.push(record);
    }

    fn saved_state(&self, slot: Slot) -> u64 {
        let Record { accessed, class, rate, .. } = self.records[slot];
        u64::from(clock::age(accessed, self.clock.now()))
            | (class.index() as u64) << 32
            | u64::from(rate.0) << 48
    }

    fn overwrite(&mut self, slot: Slot, write: &Write, residents: &dyn Residents) {
        self.clock.advance_for_resident(write.size);
        self.records[slot] = self.after_write(Some(self.records[slot].into()), write, residents);
    }

    fn victim(&mut self, _: &dyn Residents) -> Slot {
        let scorer = density::Scorer::new(
            self.model.get(),
            self.clock.now(),
            self.shift.stale_age(self.clock.now()),
            self.scale.mean_weight,
        );
        self.hand.next_victim(&self.records, &scorer)
    }

    fn ranking(&mut self) -> Option<Vec<u32>> {
        let now = self.clock.now();
        let scorer =
            density::Scorer::new(self.model.get(), now, self.shift.stale_age(now), self.scale.mean_weight);
        let mut by_density = vec![Vec::new(); 1 << 10];
        for (record, slot) in self.records.iter().zip(0..) {
            by_density[(scorer.density(record).clamp(-512, 511) + 512) as usize].push(slot);
        }
        Some(by_density.concat())
    }

    fn remove(&mut self, slot: Slot, why: Removal, residents: &dyn Residents) {
        let record = self.records.swap_remove(slot);
        match why {
            Removal::Evicted => {
                self.ghosts.add(residents.hash(slot), record.into(), self.clock.now(), self.scale.ghosts)
            }
            Removal::Deleted => self.record_deletion(residents.hash(slot)),
            // The learner knows the expiry of each key that it tracks.
            Removal::Expired => {}
        }
    }

    fn delete_absent(&mut self, hash: u64) {
        self.record_deletion(hash);
    }

    fn memory(&self) -> usize {
        self.records.memory() + self.ghosts.memory() + self.sample_buffer.memory()
    }
}

impl Prefetch for Forecast {
    fn prefetch_item(&self, PrefetchHint { slot, .. }: PrefetchHint) {
        self.records.prefetch(slot);
    }

    fn prefetch_item_links(&self, _: PrefetchHint) {
        prefetch_to_write(&self.clock);
        self.shift.prefetch();
    }

    fn prefetch_ghost(&self, hash: u64) {
        self.ghosts.prefetch(hash);
    }

    fn victim_batch(&self) -> VictimBatch {
        self.hand.victim_batch()
    }
}

impl From<Record> for LastAccess {
    fn from(record: Record) -> Self {
        Self { accessed: record.accessed, rate: record.rate }
    }
}
