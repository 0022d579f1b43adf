//! One partition of the cache: single-threaded code in which items and policy change together.

use std::sync::Arc;

use super::items::arena::measure;
use super::items::classes::{SLAB_IDS, slab_id};
use super::items::header::{Header, Marks};
use super::items::index::MAX_SLOTS;
use super::items::{Found, INDEX_SHARE, Items, NewItem};
use super::maintenance::DeferredDrop;
use super::prefetch::victims;
use super::stats::tap::{Action, Tap};
use super::stats::usage::{Removals, Usage};
use super::{Expiry, Hasher, Key, Limits, Seconds, StoreError, Value};
use crate::policy::{
    Factory, Hit, Policy, RecentMisses, Removal, Residents, Slot, Successor, Write, prefix_id,
};

/// What a shard needs to recreate its contents after a flush.
pub struct ShardConfig {
    pub number: usize,
    pub of: usize,
    pub hasher: Hasher,
    pub policy: Arc<Factory>,
    pub deferred_drop: DeferredDrop,
}

/// An item's fields, apart from its key and value.
#[derive(Clone, Copy)]
pub struct Attributes {
    pub flags: u32,
    pub expiry: Expiry,
    pub cas: u64,
    pub marks: Marks,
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
    pub misses: RecentMisses,
    pub budget: usize,
    evict: bool,
    cas: bool,
    pub flush_at: Expiry,
    removals: Box<[Removals; SLAB_IDS]>,
    config: ShardConfig,
}

impl Shard {
    pub fn new(config: ShardConfig, limits: Limits, tap: Tap) -> Self {
        let budget = limits.memory / config.of;
        Self {
            predicted_slot: Slot::MAX,
            items: Items::new(config.hasher.clone(), 0, budget),
            policy: (config.policy)(config.number),
            successor: None,
            tap,
            misses: RecentMisses::new((budget / 4096).clamp(256, 1 << 14)),
            budget,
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
        if self.items.count() > 0 {
            let (memory, contents) = (self.memory(), self.take_contents());
            self.config.deferred_drop.discard(contents, memory);
            self.tap.record_flush(self.items.status());
        }
    }

    /// The new policy takes over once [`Shard::maintain_one`] has migrated every item.
    pub fn change_policy(&mut self, factory: Arc<Factory>) {
        self.successor = Some(Successor::new(factory(self.config.number)));
        self.config.policy = factory;
    }

    fn migrate_one(&mut self) -> bool {
        let Some(successor) = &mut self.successor else { return false };
        if !successor.adopt_next(&self.items)
            && let Some(Successor { policy, .. }) = self.successor.take()
        {
            let memory = self.policy.memory();
            self.config.deferred_drop.discard(std::mem::replace(&mut self.policy, policy), memory);
        }
        true
    }

    /// Leaves the shard empty, and returns its items with their policy.
    pub fn take_contents(&mut self) -> (Items, Box<dyn Policy>) {
        let empty = Items::new(self.config.hasher.clone(), self.items.now, self.budget);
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

    /// Finds a live item.
    #[inline(always)]
    pub fn find(&mut self, key: Key) -> Option<Found> {
        let found = self.items.find_first_at(self.predicted_slot, key)?;
        if found.expiry.has_passed(self.items.now) {
            self.remove_expired(found.slot);
            return None;
        }
        Some(found)
    }

    #[cold]
    fn remove_expired(&mut self, slot: Slot) {
        self.removals[slab_id(self.items.class_at(slot))].expired_on_access += 1;
        self.remove(slot, Removal::Expired);
    }

    /// Records that a client used the item.
    #[inline(always)]
    pub fn record_hit(&mut self, key: Key, found: &Found) {
        let size = self.items.size_at(found.location);
        self.tap.record(key, Action::Hit, size, found.expiry, self.items.status());
        self.items.arena.mark_read(found.location, self.items.now);
        self.policy.hit(found.slot, Hit { hash: key.hash, size }, &self.items);
    }

    #[inline]
    pub fn record_miss(&mut self, key: Key) {
        self.misses.record(key.hash);
        self.tap.record(key, Action::Miss, 0, Expiry::NEVER, self.items.status());
    }

    pub fn record_delete(&mut self, key: Key) {
        self.tap.record(key, Action::Delete, 0, Expiry::NEVER, self.items.status());
    }

    pub fn record_absent_delete(&mut self, key: Key) {
        self.policy.delete_absent(key.hash);
    }

    /// Stores an item over `old`, which [`Shard::find`] just gave for the key. Returns its class.
    #[inline]
    pub fn write(
        &mut self,
        key: Key,
        old: Option<Slot>,
        item: Attributes,
        value: Value,
    ) -> Result<usize, StoreError> {
        self.place(key, old, item, value, |policy, write, items| policy.insert(write, items))
    }

    /// Stores an item from a snapshot.
    pub fn restore(
        &mut self,
        key: Key,
        item: Attributes,
        value: Value,
        saved_state: Option<u64>,
    ) -> Result<usize, StoreError> {
        let (old, cas) = (self.items.slot_of(key), if self.cas { item.cas } else { 0 });
        self.place(key, old, Attributes { cas, ..item }, value, |policy, write, items| {
            policy.adopt(write, saved_state, items)
        })
    }

    fn place(
        &mut self,
        key: Key,
        old: Option<Slot>,
        item: Attributes,
        value: Value,
        admit: impl FnOnce(&mut dyn Policy, &Write, &Items),
    ) -> Result<usize, StoreError> {
        let header = Header {
            marks: item.marks,
            accessed: self.items.now,
            key_len: key.bytes.len() as u8,
            inline_len: if let Value::Inline(bytes) = value { bytes.len() as u16 } else { 0 },
            flags: item.flags,
            cas: item.cas,
        };
        let (class, size) = measure(&header, value);
        let size = size + INDEX_SHARE;
        let old = self.make_room(key, old, size)?;
        let write = Write {
            hash: key.hash,
            size: size as u32,
            prefix: prefix_id(key.bytes),
            ttl: item.expiry.seconds_left(self.items.now),
            fills_miss: self.misses.take(key.hash),
        };
        let action = if write.fills_miss { Action::Fill } else { Action::Write };
        self.tap.record(key, action, write.size, item.expiry, self.items.status());
        let new = NewItem { key, header, value, expiry: item.expiry, class };
        if let Some(slot) = old {
            self.policy.overwrite(slot, &write, &self.items);
            if let Some(successor) = &mut self.successor {
                successor.overwrite(slot, &write, &self.items);
            }
            self.items.overwrite(slot, &new);
        } else {
            admit(&mut *self.policy, &write, &self.items);
            self.items.insert(&new);
        }
        Ok(class)
    }

    /// Evicts until `size` fits. Returns the key's new slot: eviction renumbers slots, and may remove the
    /// key itself.
    fn make_room(
        &mut self,
        key: Key,
        mut old: Option<Slot>,
        size: usize,
    ) -> Result<Option<Slot>, StoreError> {
        // Bounds one write's work when the limit has just been lowered. Maintenance does the rest.
        let mut memory = self.memory();
        let goal = self.budget.max(memory.saturating_sub(size + 256));
        loop {
            let needed = size.saturating_sub(old.map_or(0, |slot| self.items.size(slot) as usize));
            let count = self.items.count();
            self.items.capacity = (self.budget + self.items.used() as usize).saturating_sub(memory).max(size);
            if count == 0 || (memory + needed <= goal && count < MAX_SLOTS) {
                return Ok(old);
            }
            if !self.reclaim_expired() && !self.evict_one() {
                return if needed == 0 { Ok(old) } else { Err(StoreError::OutOfMemory) };
            }
            (old, memory) = (old.and_then(|_| self.items.slot_of(key)), self.memory());
        }
    }

    pub fn remove(&mut self, slot: Slot, why: Removal) {
        let found = self.items.at(slot);
        let removals = &mut self.removals[slab_id(found.location.class())];
        let unfetched = u64::from(!found.header.marks.has(Marks::FETCHED));
        match why {
            Removal::Evicted => {
                *removals += Removals { evicted: 1, evicted_unfetched: unfetched, ..Removals::default() }
            }
            Removal::Expired => {
                *removals += Removals { expired: 1, expired_unfetched: unfetched, ..Removals::default() }
            }
            Removal::Deleted => {}
        }
        self.policy.remove(slot, why, &self.items);
        if let Some(successor) = &mut self.successor {
            successor.remove(slot, why, &self.items);
        }
        self.items.swap_remove(slot);
    }

    /// Removes one expired item, or evicts one if over budget, or migrates one to the next policy. Returns
    /// false if there is nothing to do.
    pub fn maintain_one(&mut self) -> bool {
        self.reclaim_expired()
            || (self.memory() > self.budget + self.budget / 1024 && self.evict_one())
            || self.migrate_one()
    }

    fn reclaim_expired(&mut self) -> bool {
        let Some(slot) = self.items.expiries.take_expired(self.items.now) else { return false };
        self.remove(slot, Removal::Expired);
        true
    }

    fn evict_one(&mut self) -> bool {
        if !self.evict || self.items.count() == 0 {
            return false;
        }
        let victim = self.policy.victim(&self.items);
        victims::prefetch(victim, &*self.policy, &self.items);
        self.remove(victim, Removal::Evicted);
        true
    }

    fn policy_memory(&self) -> usize {
        self.policy.memory() + self.misses.memory()
    }

    fn memory(&self) -> usize {
        self.items.item_memory() + self.items.index_memory() + self.policy_memory()
    }

    pub fn add_usage(&self, usage: &mut Usage) {
        usage.items += self.items.count();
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
