//! One shard: it keeps each item's record up to date, and picks victims.

use std::sync::Arc;

use super::class::{Class, LastAccess, Rate};
use super::clock::{Clock, Ticks, age};
use super::families::{Evidence, FamilyTable, signature};
use super::ghosts::Ghosts;
use super::hand::Hand;
use super::lru_age::LruAge;
use super::params::ForecastParams;
use super::record::{Origin, Record};
use super::reporter::Reporter;
use super::scale::{Scale, weight};
use super::scorer::Scorer;
use super::shift::ShiftDetector;
use crate::family::KEPT;
use crate::memory::{PagedVec, prefetch_to_write};
use crate::policy::tiering::Outlook;
use crate::policy::{
    Hit, Objective, Policy, Prefetch, PrefetchHint, Removal, Residents, Slot, VictimBatch, Write,
};

/// A read and a write are taken for one read-modify-write if they are this many times closer than the key's last
/// two accesses were. A popular key's write follows a read closely by chance.
const READ_MODIFY_WRITE_CLOSENESS: Ticks = 64;
const LIKELY_CLOSENESS: Ticks = 4;
/// The unread items of mean size that count as one hit, as evidence that their group is a cache.
const UNREAD_PER_HIT: f32 = 32.0;

#[derive(Clone, Copy)]
pub struct ShardConfig {
    pub params: ForecastParams,
    pub objective: Objective,
    pub shards: usize,
}

pub struct Forecast {
    records: PagedVec<Record>,
    ghosts: Ghosts,
    clock: Clock,
    hand: Hand,
    shift: ShiftDetector,
    lru_age: LruAge,
    families: Arc<FamilyTable>,
    reporter: Reporter,
    scale: Scale,
    config: ShardConfig,
}

impl Forecast {
    pub fn new(config: ShardConfig, clock: Clock, families: Arc<FamilyTable>, reporter: Reporter) -> Self {
        let (records, ghosts, shift, scale) = Default::default();
        let (hand, lru_age) = (Hand::new(config.params.candidates), LruAge::new(clock.now()));
        Self { records, ghosts, clock, hand, shift, lru_age, families, reporter, scale, config }
    }

    fn count_insert(&mut self, size: u32, residents: &dyn Residents) {
        if let Some(left) = self.scale.inserts_until_refresh.checked_sub(1) {
            self.scale.inserts_until_refresh = left;
        } else {
            self.scale = Scale::of(residents, size, self.config.shards, self.config.params.ghosts_per_item);
            self.clock.set_scale(self.scale.items, self.scale.mean_size);
        }
    }

    /// Moves a key's bytes to the present in the estimate of LRU's age. `old` is its last access and size.
    #[inline(always)]
    fn renew(&mut self, old: Option<(Ticks, u32)>, size: u32, residents: &dyn Residents) {
        let now = self.clock.now();
        if self.lru_age.is_behind(now) {
            self.lru_age.refresh(now, residents.now(), residents.capacity());
        }
        if let Some((accessed, old_size)) = old {
            self.lru_age.add(accessed, -i64::from(old_size));
        }
        self.lru_age.add(now, size.into());
    }

    #[inline(always)]
    fn after_read(&self, last: Option<LastAccess>, family: u8, origin: Origin, weight: u8) -> Record {
        let now = self.clock.now();
        let gap = last.map(|last| age(last.accessed, now));
        let rate = last.zip(gap).map_or(Rate::ONE, |(last, gap)| last.rate.after_read(gap));
        Record::new(now, Class::of_read(family, rate, gap, self.scale.gap_classes), origin, rate, weight)
    }

    fn family(&self, write: &Write) -> u8 {
        let ForecastParams { use_prefix, use_ttl, .. } = self.config.params;
        self.families
            .number(signature(if use_prefix { write.family } else { 0 }, write.ttl.filter(|_| use_ttl)))
    }

    /// Only a write that fills a miss counts as a read.
    fn after_write(&mut self, last: Option<LastAccess>, write: &Write, residents: &dyn Residents) -> Record {
        let (now, family, weight) = (self.clock.now(), self.family(write), weight(write.size));
        let origin =
            if write.is_refillable && write.family & KEPT == 0 { Origin::UNREAD_FILL } else { Origin::STATE };
        let is_read = write.fills_miss || !self.config.params.use_writes;
        let record = if is_read {
            self.after_read(last, family, origin, weight)
        } else {
            let rate = last.map_or(Rate::ZERO, |last| last.rate.after(age(last.accessed, now)));
            Record::new(now, Class::of_write(family, rate), origin, rate, weight)
        };
        if let Some(key) = self.reporter.sampled(write.hash) {
            self.reporter.report_access(key, record, write.ttl, is_read, residents.now());
        }
        self.reporter.report_status_if_due(now, &self.scale, residents);
        record
    }

    #[inline]
    fn record_evidence(&self, record: Record, evidence: Evidence) {
        // Popular items of any cache are deleted and overwritten.
        let is_telling = if matches!(evidence, Evidence::Consumed) {
            record.origin().is_recent_fill()
        } else {
            record.origin() != Origin::STATE
        };
        if is_telling {
            self.families.record(record.class().family(), record.weight, evidence);
        }
    }

    fn record_eviction(&mut self, record: Record, slot: Slot, residents: &dyn Residents) {
        let (hash, now) = (residents.hash(slot), self.clock.now());
        self.ghosts.add(hash, record.into(), now, self.scale.ghosts);
        // LRU would still hold the item, unless it expires first and frees its memory.
        let size = residents.size(slot);
        self.lru_age.add(
            record.accessed,
            i64::from(self.lru_age.share_held(size, residents.ttl(slot))) - i64::from(size),
        );
        // A large item counts for more, since its group has few and they cost much.
        let chance = (size as f32 / self.scale.mean_size).max(1.0) / UNREAD_PER_HIT;
        let is_counted =
            record.origin() == Origin::UNREAD_FILL && f32::from((hash >> 48) as u16) < chance * 65_536.0;
        if is_counted && age(record.accessed, now) >= self.lru_age.ticks() / 10 * 9 {
            self.record_evidence(record, Evidence::Hit);
        }
    }

    #[inline(always)]
    fn scorer(&mut self) -> (Scorer<'_>, &PagedVec<Record>, &mut Hand) {
        let now = self.clock.now();
        let scorer = Scorer {
            curves: self.reporter.curves(),
            families: &self.families,
            now,
            stale_age: self.shift.stale_age(now),
            lru_age: self.lru_age.ticks(),
            mean_weight: self.scale.mean_weight,
            weight_mask: if self.config.objective == Objective::Hits { u8::MAX } else { 0 },
        };
        (scorer, &self.records, &mut self.hand)
    }
}

impl Policy for Forecast {
    fn hit(&mut self, slot: Slot, hit: Hit, residents: &dyn Residents) {
        self.clock.advance_for_resident(hit.size);
        let old = self.records[slot];
        let mut origin = old.origin().after_hit();
        if hit.is_touch {
            self.record_evidence(old, Evidence::ReadModifyWrite);
            origin = Origin::STATE;
        } else if old.origin() == Origin::UNREAD_FILL || old.class().min_gap() > 0 {
            self.record_evidence(old, Evidence::Hit);
        }
        let record = self.after_read(Some(old.into()), old.class().family(), origin, old.weight);
        self.records[slot] = record;
        self.renew(Some((old.accessed, hit.size)), hit.size, residents);
        self.shift.record_hit(age(old.accessed, record.accessed));
        if let Some(key) = self.reporter.sampled(hit.hash) {
            self.reporter.report_access(key, record, residents.ttl(slot), true, residents.now());
        }
        self.reporter.report_status_if_due(record.accessed, &self.scale, residents);
    }

    fn insert(&mut self, write: &Write, residents: &dyn Residents) {
        self.count_insert(write.size, residents);
        self.clock.advance_for_insert(write.size);
        let (now, capacity) = (self.clock.now(), residents.capacity());
        let last = self.ghosts.take(write.hash, now);
        let record = self.after_write(last, write, residents);
        self.records.push(record);
        self.renew(
            last.map(|last| (last.accessed, self.lru_age.share_held(write.size, write.ttl))),
            write.size,
            residents,
        );
        if self.lru_age.count_insert(write.size, capacity) {
            self.lru_age.refresh(now, residents.now(), capacity);
        }
        let gap = last.filter(|_| write.fills_miss).map(|last| age(last.accessed, now));
        self.shift.record_insert(write.size, gap, capacity, now);
    }

    /// This is not a request, so the learner is not told. An item of unknown origin is state.
    fn adopt(&mut self, write: &Write, saved_state: Option<u64>, residents: &dyn Residents) {
        self.count_insert(write.size, residents);
        let record = if let Some(saved) = saved_state {
            Record::restore(saved, self.clock.now(), weight(write.size))
        } else {
            self.clock.advance_for_insert(write.size);
            self.after_read(None, self.family(write), Origin::STATE, weight(write.size))
        };
        self.records.push(if write.family & KEPT == 0 { record } else { record.as_state() });
        self.lru_age.add_restored(record.accessed, write.size, self.clock.now(), residents);
    }

    fn saved_state(&self, slot: Slot) -> u64 {
        self.records[slot].save(self.clock.now())
    }

    fn overwrite(&mut self, slot: Slot, write: &Write, residents: &dyn Residents) {
        self.clock.advance_for_resident(write.size);
        let old = self.records[slot];
        // A second write with no hit between is two clients filling the same miss.
        if !write.is_refillable && old.origin() != Origin::UNREAD_FILL {
            let (delay, gap) = (age(old.accessed, self.clock.now()), old.class().min_gap());
            let evidence = if delay < gap / READ_MODIFY_WRITE_CLOSENESS {
                Evidence::ReadModifyWrite
            } else if delay < gap / LIKELY_CLOSENESS {
                Evidence::LikelyReadModifyWrite
            } else {
                Evidence::Consumed
            };
            self.record_evidence(old, evidence);
        }
        self.records[slot] = self.after_write(Some(old.into()), write, residents);
        self.renew(Some((old.accessed, residents.size(slot))), write.size, residents);
    }

    fn resize(&mut self, slot: Slot, size: u32, residents: &dyn Residents) {
        let record = &mut self.records[slot];
        record.weight = weight(size);
        self.lru_age.add(record.accessed, i64::from(size) - i64::from(residents.size(slot)));
    }

    fn victim(&mut self, _: &dyn Residents) -> Slot {
        let (scorer, records, hand) = self.scorer();
        hand.next_victim(records, &scorer)
    }

    fn ranking(&mut self) -> Option<Vec<u32>> {
        const LOWEST: i32 = -512;
        const HIGHEST: i32 = 1535;
        let (scorer, records, _) = self.scorer();
        let mut by_score = vec![Vec::new(); (HIGHEST - LOWEST + 1) as usize];
        for (record, slot) in records.iter().zip(0..) {
            by_score[(scorer.score(record).clamp(LOWEST, HIGHEST) - LOWEST) as usize].push(slot);
        }
        Some(by_score.concat())
    }

    fn remove(&mut self, slot: Slot, why: Removal, residents: &dyn Residents) {
        let record = self.records.swap_remove(slot);
        if why == Removal::Evicted {
            return self.record_eviction(record, slot, residents);
        }
        self.lru_age.add(record.accessed, -i64::from(residents.size(slot)));
        // The learner knows the expiry of each key that it tracks.
        if why == Removal::Deleted {
            self.record_evidence(record, Evidence::Consumed);
            self.reporter.report_deletion(residents.hash(slot), self.clock.now());
        }
    }

    fn delete_absent(&mut self, hash: u64) {
        // LRU might have held the key, and would now free its memory. A ghost has no size.
        if let Some(last) = self.ghosts.peek(hash, self.clock.now()) {
            self.lru_age.add(last.accessed, -(self.scale.mean_size as i64));
        }
        self.reporter.report_deletion(hash, self.clock.now());
    }

    fn is_state(&self, slot: Slot) -> bool {
        self.records[slot].is_state(&self.families)
    }

    fn outlook(&mut self, slot: Slot) -> Option<Outlook> {
        let (scorer, records, _) = self.scorer();
        Some(scorer.outlook(&records[slot]))
    }

    fn memory(&self) -> usize {
        self.records.memory() + self.ghosts.memory() + self.reporter.memory()
    }
}

impl Prefetch for Forecast {
    fn prefetch_item(&self, PrefetchHint { slot, .. }: PrefetchHint) {
        self.records.prefetch(slot);
    }

    fn prefetch_item_links(&self, _: PrefetchHint) {
        prefetch_to_write(&self.clock);
        self.shift.prefetch();
        self.lru_age.prefetch();
    }

    fn prefetch_ghost(&self, hash: u64) {
        self.ghosts.prefetch(hash);
    }

    fn victim_batch(&self) -> VictimBatch {
        self.hand.victim_batch()
    }
}
