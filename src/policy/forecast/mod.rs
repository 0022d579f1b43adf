//! `forecast`: evicts what is least likely to earn a hit for the room and time it takes.
//!
//! Each access puts a key in a [`class`]. The [`learner`] measures, for each class, how the chance
//! of a read changes with the time since that access, and turns that into a table of [`worth`].
//! A [`hand`] sweeps the slots and evicts the items whose worth per byte is lowest.

mod class;
mod clock;
mod families;
mod ghosts;
mod hand;
mod hazards;
mod learner;
mod shift;
#[cfg(test)]
mod tests;
mod worth;

use std::sync::Arc;

use anyhow::ensure;
use bytemuck::{Pod, Zeroable};

use super::{
    Coming, Factory, ForecastTuning, Hit, LinedUp, Objective, Policy, Removal, Residents, Setup, Slot, Write,
};
use crate::learn::{Feed, Latest, Published};
use crate::memory::{PagedVec, prefetch_to_write};
use class::{Class, Past, Rate};
use clock::{Clock, LAP, SharedTime, Ticks};
use ghosts::Ghosts;
use hand::Hand;
use learner::{Access, Forecaster, Sample, SampledKey, Status};
use shift::ShiftWatch;
use worth::{Model, log_scale};

const BATCH: usize = 32;
/// Of an item's size, what its ghosts may take. It gets one however small it is.
const GHOST_SHARE: f32 = 0.03;
/// How often a shard tells the learner the time, however few of its keys are sampled.
const REPORT_EVERY: Ticks = LAP / 16;

pub fn start(setup: &Setup) -> anyhow::Result<Factory> {
    start_at(setup, SharedTime::at(0))
}

fn start_at(setup: &Setup, time: Arc<SharedTime>) -> anyhow::Result<Factory> {
    let (tuning, objective, shards) =
        (setup.settings.tuning.forecast, setup.settings.objective, setup.shards);
    ensure!((2..=64).contains(&tuning.candidates), "forecast.candidates must be from 2 to 64");
    ensure!(tuning.ghosts_per_item <= 64, "forecast.ghosts-per-item must be from 0 to 64");
    ensure!(
        (64..=1 << 24).contains(&tuning.sampled_keys),
        "forecast.sampled-keys must be from 64 to 16777216"
    );
    let published = Published::new();
    let link = setup.runtime.start(Forecaster::new(tuning, Arc::clone(&published)))?;
    Ok(Box::new(move |shard| {
        Box::new(Forecast {
            records: PagedVec::default(),
            ghosts: Ghosts::default(),
            clock: Clock::new(Arc::clone(&time)),
            hand: Hand::new(tuning.candidates),
            shift: ShiftWatch::default(),
            model: published.subscribe(),
            feed: link.feed(shard, BATCH),
            scale: Scale::default(),
            reported: 0,
            tuning,
            objective,
            shards,
        })
    }))
}

/// All that is kept for an item.
#[derive(Clone, Copy, PartialEq, Pod, Zeroable)]
#[repr(C)]
struct Record {
    accessed: Ticks,
    class: Class,
    rate: Rate,
    /// The item's size on the scale of worth; zero when the objective is bytes.
    weight: u8,
}

const _: () = assert!(size_of::<Record>() == 8);

/// What follows from the size of the cache and of its items. It is refreshed now and then.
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
    shift: ShiftWatch,
    model: Latest<Model>,
    feed: Feed<Sample>,
    scale: Scale,
    reported: Ticks,
    tuning: ForecastTuning,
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
            ghosts: (items * affordable.min(self.tuning.ghosts_per_item as f32)) as usize,
            gap_classes: class::gap_classes_for(bytes),
            inserts_until_refresh: residents.count().min(256),
        };
    }

    /// The record that a read leaves, of a key with this past.
    #[inline(always)]
    fn after_read(&mut self, past: Option<Past>, family: u8, weight: u8) -> (Record, Option<Ticks>) {
        let now = self.clock.now();
        let gap = past.map(|past| clock::age(past.accessed, now));
        let rate = past.zip(gap).map_or(Rate::ONE, |(past, gap)| past.rate.after_read(gap));
        let class = Class::of_read(family, rate, gap, self.scale.gap_classes);
        (Record { accessed: now, class, rate, weight }, gap)
    }

    fn signature(&self, write: &Write) -> u32 {
        let prefix = if self.tuning.use_prefix { write.prefix } else { 0 };
        families::signature(prefix, write.ttl.filter(|_| self.tuning.use_ttl))
    }

    fn family(&mut self, signature: u32) -> u8 {
        self.model.get().map_or(0, |model| model.families.number(signature))
    }

    /// The record that a write leaves. Only one that fills a miss counts as a read.
    fn after_write(&mut self, past: Option<Past>, write: &Write, residents: &dyn Residents) -> Record {
        let signature = self.signature(write);
        let family = self.family(signature);
        let is_read = write.fills_miss || !self.tuning.use_writes;
        let record = if is_read {
            self.after_read(past, family, self.weight(write.size)).0
        } else {
            let now = self.clock.now();
            let rate = past.map_or(Rate::ZERO, |past| past.rate.after(clock::age(past.accessed, now)));
            Record {
                accessed: now,
                class: Class::of_write(family, rate),
                rate,
                weight: self.weight(write.size),
            }
        };
        if let Some(key) = self.sampled(write.hash) {
            let access = self.access(key, record, write.ttl, is_read, residents);
            self.feed.push(Sample::Access(Access { signature: Some(signature), ..access }));
        }
        self.report_if_due(residents);
        record
    }

    #[inline(always)]
    fn sampled(&mut self, hash: u64) -> Option<SampledKey> {
        SampledKey::of(hash, self.model.get()?.sampled_share)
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
            ttl.filter(|_| self.tuning.use_time_left).map_or(u32::MAX, |ttl| seconds.saturating_add(ttl));
        Access { key, now: record.accessed, class: record.class, is_read, seconds, expires, signature: None }
    }

    #[inline(always)]
    fn report_if_due(&mut self, residents: &dyn Residents) {
        let now = self.clock.now();
        if now.wrapping_sub(self.reported) >= REPORT_EVERY {
            self.reported = now;
            let (items, bytes) = (self.scale.items * self.shards, self.scale.bytes);
            self.feed.push(Sample::Status(Status {
                now,
                seconds: residents.now(),
                items: items as f32,
                bytes: bytes as f32,
            }));
            self.feed.flush();
        }
    }

    fn note_deletion(&mut self, hash: u64) {
        if let Some(key) = self.sampled(hash).filter(|_| self.tuning.use_deletes) {
            self.feed.push(Sample::Deleted { key, now: self.clock.now() });
        }
    }
}

impl Policy for Forecast {
    fn hit(&mut self, slot: Slot, hit: Hit, residents: &dyn Residents) {
        self.clock.advance_for_resident(hit.size);
        let old = self.records[slot];
        let (record, gap) = self.after_read(Some(old.into()), old.class.family(), old.weight);
        self.records[slot] = record;
        self.shift.note_hit(gap.unwrap_or_default());
        if let Some(key) = self.sampled(hit.hash) {
            self.feed.push(Sample::Access(self.access(key, record, residents.ttl(slot), true, residents)));
        }
        self.report_if_due(residents);
    }

    fn insert(&mut self, write: &Write, residents: &dyn Residents) {
        self.count_insert(write.size, residents);
        self.clock.advance_for_newcomer(write.size);
        let past = self.ghosts.take(write.hash, self.clock.now());
        let record = self.after_write(past, write, residents);
        self.records.push(record);
        let gap = past.filter(|_| write.fills_miss).map(|past| clock::age(past.accessed, record.accessed));
        self.shift.note_insert(write.size, gap, residents.capacity(), record.accessed);
    }

    /// The learner is not told: this is no request.
    fn adopt(&mut self, write: &Write, memento: Option<u64>, residents: &dyn Residents) {
        self.count_insert(write.size, residents);
        let record = if let Some(memento) = memento {
            let (accessed, weight) =
                (self.clock.now().wrapping_sub(memento as Ticks), self.weight(write.size));
            Record {
                accessed,
                class: Class::at((memento >> 32) as u16 as usize),
                rate: Rate((memento >> 48) as u8),
                weight,
            }
        } else {
            self.clock.advance_for_newcomer(write.size);
            let family = self.family(self.signature(write));
            self.after_read(None, family, self.weight(write.size)).0
        };
        self.records.push(record);
    }

    fn memento(&self, slot: Slot) -> u64 {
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
        let appraiser = worth::Appraiser::new(
            self.model.get(),
            self.clock.now(),
            self.shift.stale_age(self.clock.now()),
            self.scale.mean_weight,
        );
        self.hand.next_victim(&self.records, &appraiser)
    }

    fn ranking(&mut self) -> Option<Vec<u32>> {
        let now = self.clock.now();
        let appraiser =
            worth::Appraiser::new(self.model.get(), now, self.shift.stale_age(now), self.scale.mean_weight);
        let mut by_worth = vec![Vec::new(); 1 << 10];
        for (record, slot) in self.records.iter().zip(0..) {
            by_worth[(appraiser.worth(record).clamp(-512, 511) + 512) as usize].push(slot);
        }
        Some(by_worth.concat())
    }

    fn lined_up(&self) -> LinedUp {
        self.hand.lined_up()
    }

    fn remove(&mut self, slot: Slot, why: Removal, residents: &dyn Residents) {
        let record = self.records.swap_remove(slot);
        match why {
            Removal::Evicted => {
                self.ghosts.add(residents.hash(slot), record.into(), self.clock.now(), self.scale.ghosts)
            }
            Removal::Deleted => self.note_deletion(residents.hash(slot)),
            // The learner knows the expiry of each key that it follows.
            Removal::Expired => {}
        }
    }

    fn delete_absent(&mut self, hash: u64) {
        self.note_deletion(hash);
    }

    fn memory(&self) -> usize {
        self.records.memory() + self.ghosts.memory() + self.feed.memory()
    }

    fn prefetch(&self, Coming { slot, .. }: Coming) {
        self.records.prefetch(slot);
    }

    fn prefetch_further(&self, _: Coming) {
        prefetch_to_write(&self.clock);
        self.shift.prefetch();
    }

    fn prefetch_absent(&self, hash: u64) {
        self.ghosts.prefetch(hash);
    }
}

impl From<Record> for Past {
    fn from(record: Record) -> Self {
        Self { accessed: record.accessed, rate: record.rate }
    }
}
