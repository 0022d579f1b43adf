//! One shard: it keeps each item's record up to date, and picks victims.

use std::sync::Arc;

use super::class::{History, LastAccess, Rate};
use super::clock::{Clock, Ticks, age};
use super::density::from_log_scale;
use super::ghosts::Ghosts;
use super::groups::{Event, Group, GroupKey, Ledger, Registry};
use super::hand::Hand;
use super::lru_age::LruAge;
use super::origin::{Origin, after_insert, after_overwrite};
use super::params::ForecastParams;
use super::record::Record;
use super::regret::Regret;
use super::reporter::Reporter;
use super::saved::SavedItem;
use super::scale::{Scale, weight};
use super::scorer::{SCORES, Scorer, is_refillable};
use crate::family::{FamilyId, Retention};
use crate::memory::{PagedVec, prefetch_to_write};
use crate::policy::tiering::Outlook;
use crate::policy::{
    Hit, Objective, Policy, Prefetch, PrefetchHint, Removal, Residents, Slot, VictimBatch, Write,
};

/// The estimates are refreshed at least this often while one capacity is inserted, and another evicted.
const REFRESHES_PER_TURNOVER: u64 = 64;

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
    regret: Regret,
    lru_age: LruAge,
    ledger: Ledger,
    reporter: Reporter,
    scale: Scale,
    /// The bytes inserted and evicted since the last refresh.
    turned_over: u64,
    config: ShardConfig,
}

impl Forecast {
    pub fn new(config: ShardConfig, clock: Clock, registry: Arc<Registry>, reporter: Reporter) -> Self {
        let (records, ghosts, regret, scale, turned_over) = Default::default();
        let (hand, lru_age) = (Hand::new(config.params.candidates), LruAge::new(clock.now()));
        let ledger = Ledger::new(registry, clock.now());
        Self { records, ghosts, clock, hand, regret, lru_age, ledger, reporter, scale, turned_over, config }
    }

    fn count_insert(&mut self, size: u32, residents: &dyn Residents) {
        if let Some(left) = self.scale.inserts_until_refresh.checked_sub(1) {
            self.scale.inserts_until_refresh = left;
        } else {
            self.scale = Scale::of(residents, size, self.config.shards, self.config.params.ghosts_per_item);
            self.clock.set_scale(self.scale.items, self.scale.mean_size);
        }
    }

    #[inline]
    fn count_turnover(&mut self, size: u32, residents: &dyn Residents) {
        self.turned_over += u64::from(size);
        if self.turned_over * REFRESHES_PER_TURNOVER >= 2 * self.scale.shard_capacity as u64 {
            self.turned_over = 0;
            self.regret.refresh();
            self.refresh(residents);
        }
    }

    #[cold]
    fn refresh(&mut self, residents: &dyn Residents) {
        let now = self.clock.now();
        self.lru_age.refresh(now, residents.now(), residents.capacity());
        self.ledger.refresh(
            self.reporter.profiles(),
            self.config.objective,
            now,
            self.lru_age.ticks(),
            residents,
        );
        self.hand.refresh();
    }

    /// Moves a key's bytes to the present in the estimate of LRU's age. `old` is its last access and size.
    #[inline(always)]
    fn renew(&mut self, old: Option<(Ticks, u32)>, size: u32, residents: &dyn Residents) {
        let now = self.clock.now();
        if self.lru_age.is_behind(now) {
            self.refresh(residents);
        }
        if let Some((accessed, old_size)) = old {
            self.lru_age.add(accessed, -i64::from(old_size));
        }
        self.lru_age.add(now, size.into());
    }

    #[inline(always)]
    fn after_read(&self, last: Option<LastAccess>) -> (LastAccess, History) {
        let now = self.clock.now();
        let (rate, history) = last.map_or((Rate::ONE, History::FIRST_READ), |last| {
            let gap = age(last.accessed, now);
            (last.rate.after_read(gap), History::read_after(gap, self.scale.gap_classes))
        });
        (LastAccess { accessed: now, rate }, history)
    }

    #[inline]
    fn group_of(&mut self, write: &Write) -> Group {
        if Retention::of(write.family) == Some(Retention::Kept) {
            return Group::KEPT;
        }
        let ForecastParams { use_prefix, use_ttl, .. } = self.config.params;
        let (family, ttl) = (if use_prefix { write.family } else { 0 }, write.ttl.filter(|_| use_ttl));
        self.ledger.group_of(GroupKey::new(family, ttl, write.size))
    }

    /// Only a write that fills a miss counts as a read.
    fn after_write(
        &mut self,
        last: Option<LastAccess>,
        group: Group,
        origin: Origin,
        write: &Write,
        residents: &dyn Residents,
    ) -> Record {
        let (now, is_read) = (self.clock.now(), write.fills_miss || !self.config.params.use_writes);
        let (access, history) = if is_read {
            self.after_read(last)
        } else {
            let rate = last.map_or(Rate::ZERO, |last| last.rate.after(age(last.accessed, now)));
            (LastAccess { accessed: now, rate }, History::WRITTEN)
        };
        let record = Record::new(
            access,
            history,
            group,
            origin.overridden_by(Retention::of(write.family)),
            weight(write.size),
        );
        self.ledger.add_written(group, write);
        if let Some(key) = self.reporter.sampled(write.hash) {
            self.reporter.report_access(key, record, write.ttl, is_read, residents.now());
        }
        self.reporter.report_status_if_due(now, &self.scale, residents);
        record
    }

    /// What a hit on the item is worth, by the objective.
    #[inline]
    fn hit_value(&self, record: Record) -> f32 {
        from_log_scale(match self.config.objective {
            Objective::Bytes => record.weight.into(),
            Objective::Time | Objective::Hits => self.ledger.terms()[record.group().index()].hit_value.into(),
        })
    }

    #[inline(always)]
    fn overdue_age(&self) -> Ticks {
        self.hand.overdue.age(self.lru_age.ticks())
    }

    fn record_eviction(&mut self, record: Record, slot: Slot, size: u32, residents: &dyn Residents) {
        let now = self.clock.now();
        self.ghosts.add(residents.hash(slot), record.into(), now, self.scale.ghosts);
        // LRU would still hold the item, unless it expires first and frees its memory.
        let held = self.lru_age.share_held(size, residents.ttl(slot));
        self.lru_age.add(record.accessed, i64::from(held) - i64::from(size));
        if record.origin() == Origin::UNREAD_FILL && age(record.accessed, now) >= self.overdue_age() {
            let relative_size = size as f32 / self.scale.mean_size;
            self.ledger.record(record.group(), Event::Unread { relative_size });
        }
        self.count_turnover(size, residents);
    }

    #[inline(always)]
    fn scorer(&mut self) -> (Scorer<'_>, &PagedVec<Record>, &mut Hand, &Scale) {
        let scorer = Scorer {
            overdue_age: self.overdue_age(),
            curves: self.reporter.curves(),
            terms: self.ledger.terms(),
            now: self.clock.now(),
            evicts_early: self.hand.overdue.allows_early_eviction() && self.regret.allows_early_eviction(),
            ignores_model: self.regret.is_losing_heavily(),
            mean_weight: self.scale.mean_weight,
            weight_mask: if self.config.objective.is_per_byte() { u8::MAX } else { 0 },
        };
        (scorer, &self.records, &mut self.hand, &self.scale)
    }
}

impl Policy for Forecast {
    fn hit(&mut self, slot: Slot, hit: Hit, residents: &dyn Residents) {
        self.clock.advance_for_resident(hit.size);
        let old = self.records[slot];
        let origin = if hit.is_touch { old.origin().after_update() } else { old.origin().after_hit() };
        if origin != old.origin() {
            self.ledger.record(old.group(), if hit.is_touch { Event::ReadModifyWrite } else { Event::Read });
        }
        let (access, history) = self.after_read(Some(old.into()));
        let record = Record::new(access, history, old.group(), origin, old.weight);
        self.records[slot] = record;
        if Regret::is_gain(age(old.accessed, record.accessed), self.lru_age.ticks()) {
            self.regret.record_gain(self.hit_value(old));
        }
        self.renew(Some((old.accessed, hit.size)), hit.size, residents);
        if let Some(key) = self.reporter.sampled(hit.hash) {
            self.reporter.report_access(key, record, residents.ttl(slot), true, residents.now());
        }
        self.reporter.report_status_if_due(record.accessed, &self.scale, residents);
    }

    fn insert(&mut self, write: &Write, residents: &dyn Residents) {
        self.count_insert(write.size, residents);
        self.clock.advance_for_insert(write.size);
        let now = self.clock.now();
        let last = self.ghosts.take(write.hash, now);
        let group = self.group_of(write);
        let (origin, events) = after_insert(write, last, self.ledger.fill_commands(group));
        events.into_iter().flatten().for_each(|event| self.ledger.record(group, event));
        let record = self.after_write(last, group, origin, write, residents);
        self.records.push(record);
        if write.fills_miss {
            let gap = last.map(|last| age(last.accessed, now));
            self.regret.record_miss(self.hit_value(record), gap, self.overdue_age());
        }
        let held = last.map(|last| (last.accessed, self.lru_age.share_held(write.size, write.ttl)));
        self.renew(held, write.size, residents);
        self.count_turnover(write.size, residents);
    }

    /// This is not a request, so the learner is not told. An item of unknown origin is state.
    fn adopt(&mut self, write: &Write, saved_state: Option<u64>, residents: &dyn Residents) {
        self.count_insert(write.size, residents);
        let saved =
            saved_state.map(|saved| SavedItem::decode(saved, self.clock.now())).unwrap_or_else(|| {
                self.clock.advance_for_insert(write.size);
                let (access, history) = self.after_read(None);
                SavedItem { access, history, origin: Origin::STATE, group: None }
            });
        let (now, retention) = (self.clock.now(), Retention::of(write.family));
        // Saved numbers are registered later, with the model, so an item that has one must not take a new one.
        let group = match saved.group {
            _ if retention == Some(Retention::Kept) => Group::KEPT,
            Some(Group::KEPT) => Group::OVERFLOW,
            Some(group) => group,
            None => self.group_of(write),
        };
        let origin = saved.origin.overridden_by(retention);
        self.records.push(Record::new(saved.access, saved.history, group, origin, weight(write.size)));
        self.ledger.add_older(group, write, age(saved.access.accessed, now));
        self.lru_age.add_restored(saved.access.accessed, write.size, now, residents);
        self.count_turnover(write.size, residents);
    }

    fn saved_state(&self, slot: Slot) -> u64 {
        SavedItem::encode(self.records[slot], self.clock.now())
    }

    fn overwrite(&mut self, slot: Slot, write: &Write, residents: &dyn Residents) {
        self.clock.advance_for_resident(write.size);
        let (old, old_size) = (self.records[slot], residents.size(slot));
        let (origin, events) =
            after_overwrite(old.origin(), old.history(), write.kind, age(old.accessed, self.clock.now()));
        events.into_iter().flatten().for_each(|event| self.ledger.record(old.group(), event));
        self.ledger.subtract(old.group(), old_size);
        let group = self.group_of(write);
        self.records[slot] = self.after_write(Some(old.into()), group, origin, write, residents);
        self.renew(Some((old.accessed, old_size)), write.size, residents);
    }

    fn resize(&mut self, slot: Slot, size: u32, residents: &dyn Residents) {
        let (record, old_size) = (&mut self.records[slot], residents.size(slot));
        record.weight = weight(size);
        self.ledger.resize(record.group(), old_size, size);
        self.lru_age.add(record.accessed, i64::from(size) - i64::from(old_size));
    }

    fn reclassify(&mut self, slot: Slot, family: FamilyId, residents: &dyn Residents) {
        let (old, retention) = (self.records[slot], Retention::of(family));
        let origin = old.origin().overridden_by(retention);
        if origin == old.origin() && (old.group() == Group::KEPT) == (retention == Some(Retention::Kept)) {
            return;
        }
        let write = Write::of_resident(slot, family, residents);
        let group = self.group_of(&write);
        self.ledger.subtract(old.group(), write.size);
        self.ledger.add_older(group, &write, age(old.accessed, self.clock.now()));
        self.records[slot] = Record::new(old.into(), old.history(), group, origin, old.weight);
    }

    fn victim(&mut self, _: &dyn Residents) -> Slot {
        let (scorer, records, hand, scale) = self.scorer();
        hand.next_victim(records, &scorer, scale)
    }

    fn ranking(&mut self) -> Option<Vec<u32>> {
        let (scorer, records, ..) = self.scorer();
        let mut by_score = vec![Vec::new(); SCORES.len()];
        for (record, slot) in records.iter().zip(0..) {
            by_score[(scorer.score(record) - SCORES.start) as usize].push(slot);
        }
        Some(by_score.concat())
    }

    fn remove(&mut self, slot: Slot, why: Removal, residents: &dyn Residents) {
        let (record, size) = (self.records.swap_remove(slot), residents.size(slot));
        self.ledger.subtract(record.group(), size);
        if why == Removal::Evicted {
            return self.record_eviction(record, slot, size, residents);
        }
        self.lru_age.add(record.accessed, -i64::from(size));
        // The learner knows the expiry of each key that it tracks.
        if why == Removal::Deleted {
            if record.origin().is_recent_fill() {
                self.ledger.record(record.group(), Event::Changed);
            }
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
        !is_refillable(&self.records[slot], self.ledger.terms())
    }

    fn outlook(&mut self, slot: Slot) -> Option<Outlook> {
        let (scorer, records, ..) = self.scorer();
        Some(scorer.outlook(&records[slot]))
    }

    fn memory(&self) -> usize {
        self.records.memory() + self.ghosts.memory() + self.ledger.memory() + self.reporter.memory()
    }
}

impl Prefetch for Forecast {
    fn prefetch_item(&self, PrefetchHint { slot, .. }: PrefetchHint) {
        self.records.prefetch(slot);
    }

    fn prefetch_item_links(&self, _: PrefetchHint) {
        prefetch_to_write(&self.clock);
        self.lru_age.prefetch();
    }

    fn prefetch_ghost(&self, hash: u64) {
        self.ghosts.prefetch(hash);
    }

    fn victim_batch(&self) -> VictimBatch {
        self.hand.victim_batch()
    }
}
