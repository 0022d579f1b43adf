//! One share of the cache: single-threaded code in which items and policy change together.

use std::sync::Arc;

use super::arena::measure;
use super::classes::{SLAB_IDS, slab_id};
use super::header::{Header, Marks};
use super::index::MOST_SLOTS;
use super::items::{Found, INDEX_SHARE, Items, NewItem};
use super::maintenance::Bin;
use super::tap::{Action, Tap};
use super::usage::{Losses, Usage};
use super::{Expiry, Hasher, Key, Limits, Refusal, Seconds, Value, victims};
use crate::policy::{
    Factory, Hit, Policy, RecentMisses, Removal, Residents, Slot, Successor, Write, prefix_id,
};

/// What it takes to make a shard's contents anew.
pub struct Plan {
    pub number: usize,
    pub of: usize,
    pub hasher: Hasher,
    pub policy: Arc<Factory>,
    pub bin: Bin,
}

/// An item's fields, apart from its key and value.
#[derive(Clone, Copy)]
pub struct Attributes {
    pub flags: u32,
    pub expiry: Expiry,
    pub cas: u64,
    pub marks: Marks,
}

/// What every request writes fills the first cache line, apart from what the lookahead only reads.
#[repr(C)]
pub struct Shard {
    /// Where the next key probably is.
    pub likely: Slot,
    pub last_cas: u64,
    pub tap: Tap,
    pub items: Items,
    pub policy: Box<dyn Policy>,
    /// The policy that is taking over.
    successor: Option<Successor>,
    pub misses: RecentMisses,
    pub budget: usize,
    evict: bool,
    cas: bool,
    pub flush_at: Expiry,
    losses: Box<[Losses; SLAB_IDS]>,
    plan: Plan,
}

impl Shard {
    pub fn new(plan: Plan, limits: Limits, tap: Tap) -> Self {
        let budget = limits.memory / plan.of;
        Self {
            likely: Slot::MAX,
            items: Items::new(plan.hasher.clone(), 0, budget),
            policy: (plan.policy)(plan.number),
            successor: None,
            tap,
            misses: RecentMisses::new((budget / 4096).clamp(256, 1 << 14)),
            budget,
            evict: limits.evict,
            cas: limits.cas,
            last_cas: plan.number as u64,
            flush_at: Expiry::NEVER,
            losses: Box::new([Losses::default(); SLAB_IDS]),
            plan,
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
            self.plan.bin.discard(contents, memory);
            self.tap.note_flush(self.items.moment());
        }
    }

    /// The new policy takes over once [`Shard::tidy_one`] has shown it every item.
    pub fn change_policy(&mut self, factory: Arc<Factory>) {
        self.successor = Some(Successor::new(factory(self.plan.number)));
        self.plan.policy = factory;
    }

    fn hand_over_one(&mut self) -> bool {
        let Some(successor) = &mut self.successor else { return false };
        if !successor.adopt_next(&self.items)
            && let Some(Successor { policy, .. }) = self.successor.take()
        {
            let memory = self.policy.memory();
            self.plan.bin.discard(std::mem::replace(&mut self.policy, policy), memory);
        }
        true
    }

    /// Leaves the shard empty, and returns its items with their policy.
    pub fn take_contents(&mut self) -> (Items, Box<dyn Policy>) {
        let empty = Items::new(self.plan.hasher.clone(), self.items.now, self.budget);
        self.successor = None;
        (
            std::mem::replace(&mut self.items, empty),
            std::mem::replace(&mut self.policy, (self.plan.policy)(self.plan.number)),
        )
    }

    /// Shards count in strides, so no two give out the same number. A client may choose one.
    #[inline]
    pub fn next_cas(&mut self, chosen: Option<u64>) -> u64 {
        self.last_cas += self.plan.of as u64;
        if self.cas { chosen.unwrap_or(self.last_cas) } else { 0 }
    }

    /// Finds a live item.
    #[inline(always)]
    pub fn find(&mut self, key: Key) -> Option<Found> {
        let found = self.items.find_first_at(self.likely, key)?;
        if found.expiry.has_passed(self.items.now) {
            self.remove_expired(found.slot);
            return None;
        }
        Some(found)
    }

    #[cold]
    fn remove_expired(&mut self, slot: Slot) {
        self.losses[slab_id(self.items.class_at(slot))].met_expired += 1;
        self.remove(slot, Removal::Expired);
    }

    /// Records that a client used the item.
    #[inline(always)]
    pub fn note_hit(&mut self, key: Key, found: &Found) {
        let size = self.items.size_at(found.location);
        self.tap.note(key, Action::Hit, size, found.expiry, self.items.moment());
        self.items.arena.mark_read(found.location, self.items.now);
        self.policy.hit(found.slot, Hit { hash: key.hash, size }, &self.items);
    }

    #[inline]
    pub fn note_miss(&mut self, key: Key) {
        self.misses.record(key.hash);
        self.tap.note(key, Action::Miss, 0, Expiry::NEVER, self.items.moment());
    }

    pub fn note_delete(&mut self, key: Key) {
        self.tap.note(key, Action::Delete, 0, Expiry::NEVER, self.items.moment());
    }

    pub fn note_absent_delete(&mut self, key: Key) {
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
    ) -> Result<usize, Refusal> {
        self.place(key, old, item, value, |policy, write, items| policy.insert(write, items))
    }

    /// Stores an item from a snapshot.
    pub fn restore(
        &mut self,
        key: Key,
        item: Attributes,
        value: Value,
        memento: Option<u64>,
    ) -> Result<usize, Refusal> {
        let (old, cas) = (self.items.slot_of(key), if self.cas { item.cas } else { 0 });
        self.place(key, old, Attributes { cas, ..item }, value, |policy, write, items| {
            policy.adopt(write, memento, items)
        })
    }

    fn place(
        &mut self,
        key: Key,
        old: Option<Slot>,
        item: Attributes,
        value: Value,
        admit: impl FnOnce(&mut dyn Policy, &Write, &Items),
    ) -> Result<usize, Refusal> {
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
        self.tap.note(key, action, write.size, item.expiry, self.items.moment());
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

    /// Returns the key's slot afterwards: making room renumbers slots, and may take the key itself.
    fn make_room(&mut self, key: Key, mut old: Option<Slot>, size: usize) -> Result<Option<Slot>, Refusal> {
        // Bounds one write's work when the limit has just been lowered. Maintenance does the rest.
        let mut memory = self.memory();
        let goal = self.budget.max(memory.saturating_sub(size + 256));
        loop {
            let needed = size.saturating_sub(old.map_or(0, |slot| self.items.size(slot) as usize));
            let count = self.items.count();
            self.items.capacity = (self.budget + self.items.used() as usize).saturating_sub(memory).max(size);
            if count == 0 || (memory + needed <= goal && count < MOST_SLOTS) {
                return Ok(old);
            }
            if !self.reclaim_expired() && !self.evict_one() {
                return if needed == 0 { Ok(old) } else { Err(Refusal::OutOfMemory) };
            }
            (old, memory) = (old.and_then(|_| self.items.slot_of(key)), self.memory());
        }
    }

    pub fn remove(&mut self, slot: Slot, why: Removal) {
        let found = self.items.at(slot);
        let losses = &mut self.losses[slab_id(found.location.class())];
        let unfetched = u64::from(!found.header.marks.has(Marks::FETCHED));
        match why {
            Removal::Evicted => {
                *losses += Losses { evicted: 1, evicted_unfetched: unfetched, ..Losses::default() }
            }
            Removal::Expired => {
                *losses += Losses { expired: 1, expired_unfetched: unfetched, ..Losses::default() }
            }
            Removal::Deleted => {}
        }
        self.policy.remove(slot, why, &self.items);
        if let Some(successor) = &mut self.successor {
            successor.remove(slot, why, &self.items);
        }
        self.items.swap_remove(slot);
    }

    /// Removes one item that has expired or that the budget has no room for, or shows one to the next
    /// policy. Returns false if there is nothing to do.
    pub fn tidy_one(&mut self) -> bool {
        self.reclaim_expired()
            || (self.memory() > self.budget + self.budget / 1024 && self.evict_one())
            || self.hand_over_one()
    }

    fn reclaim_expired(&mut self) -> bool {
        let expired = self.items.expiries.take_expired(self.items.now);
        expired.map(|slot| self.remove(slot, Removal::Expired)).is_some()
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
        usage.losses_by_slab.resize(SLAB_IDS, Losses::default());
        for (total, &losses) in usage.losses_by_slab.iter_mut().zip(&*self.losses) {
            *total += losses;
            usage.losses += losses;
        }
    }
}
