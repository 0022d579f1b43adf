//! One partition of the cache: single-threaded code in which items and policy change together.

mod evict;
mod reclassify;
mod recode;
mod tiering;
mod write;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tiering::Tier;
pub use tiering::{Demotion, Outgoing};
pub use write::{Attributes, WriteGuard};

use super::budget::{Allowance, Budget};
use super::compress::{Compression, HotKeys};
use super::flash::Flash;
use super::items::classes::{SLAB_IDS, slab_id};
use super::items::header::Form;
use super::items::{Absent, Found, Items};
use super::maintenance::DeferredDrop;
use super::stats::tap::{Action, ShardStatus, Tap};
use super::stats::usage::{Removals, Usage};
use super::watch::Watchers;
use super::{Expiry, Hasher, Key, Limits, Seconds};
use crate::family::Classifier;
use crate::policy::{Factory, Hit, Micros, Policy, RecentMisses, Removal, Residents, Slot, Successor};

/// What a shard needs to recreate its contents after a flush.
pub struct ShardConfig {
    pub number: usize,
    pub of: usize,
    pub hasher: Hasher,
    pub policy: Arc<Factory>,
    pub deferred_drop: DeferredDrop,
    pub watchers: Arc<Watchers>,
    pub compression: Arc<Compression>,
    pub flash: Option<Arc<Flash>>,
}

/// The first cache line holds the fields that every request writes, apart from those that the lookahead
/// only reads.
#[repr(C)]
pub struct Shard {
    /// The slot that the lookahead predicts for the next key.
    pub predicted_slot: Slot,
    pub last_cas: u64,
    pub tap: Tap,
    pub items: Items,
    pub policy: Box<dyn Policy>,
    /// The next policy, while items are migrated to it.
    successor: Option<Successor>,
    pub tier: Option<Box<Tier>>,
    pub misses: RecentMisses,
    pub classifier: Classifier,
    pub allowance: Allowance,
    pub hot_keys: HotKeys,
    evict: bool,
    cas: bool,
    pub flush_at: Expiry,
    removals: Box<[Removals; SLAB_IDS]>,
    config: ShardConfig,
}

impl Shard {
    pub fn new(
        config: ShardConfig,
        limits: Limits,
        tap: Tap,
        classifier: Classifier,
        budget: Arc<Budget>,
    ) -> Self {
        let share = limits.memory / config.of;
        Self {
            predicted_slot: Slot::MAX,
            items: Items::new(config.hasher.clone(), 0, share, config.flash.clone()),
            tier: config.flash.clone().map(Tier::new),
            policy: (config.policy)(config.number),
            successor: None,
            tap,
            misses: RecentMisses::new(share),
            classifier,
            allowance: Allowance::new(budget, config.number),
            hot_keys: HotKeys::new(config.of),
            evict: limits.evict,
            cas: limits.cas,
            last_cas: config.number as u64,
            flush_at: Expiry::NEVER,
            removals: Box::new([Removals::default(); SLAB_IDS]),
            config,
        }
    }

    #[inline]
    pub fn advance_to(&mut self, now: Seconds) {
        if now > self.items.now {
            self.items.now = now;
            self.flush_at(self.flush_at);
        }
    }

    /// Empties the shard when `time` comes. A later call replaces an earlier one.
    pub fn flush_at(&mut self, time: Expiry) {
        self.flush_at = time;
        if !time.has_passed(self.items.now) {
            return;
        }
        self.flush_at = Expiry::NEVER;
        self.config.compression.generation.fetch_add(1, Relaxed);
        if self.items.count() > 0 {
            self.clear();
            self.tap.record_flush(ShardStatus::of(&self.items));
        }
    }

    /// Relies on no agreement between the items and the policy, so it also serves after a panic.
    pub fn clear(&mut self) {
        let (memory, contents) = (self.allowance.bytes(), self.take_contents());
        self.config.deferred_drop.discard(contents, memory);
    }

    /// The new policy takes over once [`Shard::maintain`] has migrated every item.
    pub fn change_policy(&mut self, factory: Arc<Factory>) {
        self.successor = Some(Successor::new(factory(self.config.number)));
        self.config.policy = factory;
    }

    fn migrate_one(&mut self) -> bool {
        let Some(successor) = &mut self.successor else { return false };
        if !successor.adopt_next(&self.items, |slot| self.classifier.classify(&self.items.key_at(slot)))
            && let Some(Successor { policy, .. }) = self.successor.take()
        {
            let memory = self.policy.memory();
            self.config.deferred_drop.discard(std::mem::replace(&mut self.policy, policy), memory);
        }
        true
    }

    /// Leaves the shard empty, and returns its items with their policy.
    pub fn take_contents(&mut self) -> (Items, Box<dyn Policy>) {
        let empty = Items::new(
            self.config.hasher.clone(),
            self.items.now,
            self.items.capacity - self.items.flash_capacity,
            self.config.flash.clone(),
        );
        if let Some(tier) = &mut self.tier {
            tier.clear();
        }
        self.allowance.record_shrinkage(usize::MAX, true);
        self.allowance.set(self.misses.memory());
        self.successor = None;
        (
            std::mem::replace(&mut self.items, empty),
            std::mem::replace(&mut self.policy, (self.config.policy)(self.config.number)),
        )
    }

    /// Each shard counts in steps of the shard count, so CAS numbers are unique. A client may choose its
    /// own.
    #[inline]
    pub fn next_cas(&mut self, chosen: Option<u64>) -> u64 {
        self.last_cas += self.config.of as u64;
        if self.cas { chosen.unwrap_or(self.last_cas) } else { 0 }
    }

    /// Finds a live item. One that has expired is removed.
    #[inline(always)]
    pub fn find(&mut self, key: Key) -> Result<Found, Absent> {
        let found = self.items.find_first_at(self.predicted_slot, key).ok_or(Absent::NotFound)?;
        if found.expiry.has_passed(self.items.now) {
            self.remove_expired(found.slot);
            return Err(Absent::Expired);
        }
        Ok(found)
    }

    #[cold]
    fn remove_expired(&mut self, slot: Slot) {
        self.removals[slab_id(self.items.class_at(slot))].expired_on_access += 1;
        self.remove(slot, Removal::Expired);
    }

    /// Records that a client used the item.
    #[inline(always)]
    pub fn record_hit(&mut self, key: Key, found: &Found, is_touch: bool, sends_value: bool) {
        let size = self.items.size_at(found.location);
        self.tap.record(key, Action::Hit, size, found.expiry, ShardStatus::of(&self.items), || {
            (self.classifier.classify(key.bytes), if sends_value { self.items.value_len(found) } else { 0 })
        });
        self.items.arena.mark_read(found.location, self.items.now);
        if found.header.form == Form::Compressed {
            self.hot_keys.record_read(key.hash, size as usize, &self.config.compression);
        }
        if let Some(tier) = &mut self.tier {
            tier.record_use(found.slot);
        }
        self.policy.hit(found.slot, Hit { hash: key.hash, size, is_touch }, &self.items);
    }

    /// Records a use that returns nothing of the item: an `add` that fails.
    pub fn record_conflict(&mut self, key: Key, found: &Found) {
        let size = self.items.size_at(found.location);
        self.tap.record(key, Action::Conflict, size, found.expiry, ShardStatus::of(&self.items), || {
            (self.classifier.classify(key.bytes), 0)
        });
        self.policy.hit(found.slot, Hit { hash: key.hash, size, is_touch: false }, &self.items);
    }

    /// The write that follows the miss of a plain read may be a fill. After that of an update, such as `incr`
    /// or `touch`, it creates state.
    #[inline]
    pub fn record_miss(&mut self, key: Key, is_update: bool, now: Micros) {
        if is_update {
            self.misses.take(key.hash);
        } else {
            self.misses.record(key.hash, now);
        }
        self.tap.record(key, Action::Miss, 0, Expiry::NEVER, ShardStatus::of(&self.items), || {
            (self.classifier.classify(key.bytes), 0)
        });
    }

    pub fn record_delete(&mut self, key: Key) {
        self.tap.record(key, Action::Delete, 0, Expiry::NEVER, ShardStatus::of(&self.items), || {
            (self.classifier.classify(key.bytes), 0)
        });
    }

    pub fn record_absent_delete(&mut self, key: Key) {
        self.policy.delete_absent(key.hash);
    }

    pub fn compression(&self) -> &Compression {
        &self.config.compression
    }

    fn policy_memory(&self) -> usize {
        self.policy.memory() + self.misses.memory() + self.tier.as_ref().map_or(0, |tier| tier.memory())
    }

    #[inline]
    pub fn memory(&self) -> usize {
        self.items.item_memory() + self.items.index_memory() + self.policy_memory()
    }

    pub fn add_usage(&self, usage: &mut Usage) {
        usage.items += self.items.count();
        usage.flash_items += self.items.stubs.count;
        usage.savings += self.items.dictionaries.savings;
        usage.backlog_items += self.items.backlog.plain_count();
        usage.backlog_bytes += self.items.backlog.plain_bytes();
        usage.item_memory += self.items.item_memory();
        usage.index_memory += self.items.index_memory();
        usage.policy_memory += self.policy_memory();
        usage.removals_by_slab.resize(SLAB_IDS, Removals::default());
        for (total, &removals) in usage.removals_by_slab.iter_mut().zip(&*self.removals) {
            *total += removals;
            usage.removals += removals;
        }
    }
}
