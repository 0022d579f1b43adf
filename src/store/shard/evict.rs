//! Removes items, to keep a shard within its allowance.

use super::Shard;
use crate::memory;
use crate::policy::{Removal, Residents, Slot};
use crate::store::items::classes::slab_id;
use crate::store::items::header::{Header, Marks};
use crate::store::items::index::MAX_SLOTS;
use crate::store::prefetch::victims;
use crate::store::stats::events::log_eviction;
use crate::store::stats::usage::Removals;
use crate::store::watch::Topics;
use crate::store::{Expiry, Key, StoreError};

impl Shard {
    /// Finds memory for an item of `size`: free, expired, another shard's or evicted, in that order. Returns
    /// the key's new slot: a removal renumbers slots, and may take the key itself.
    #[inline]
    pub(super) fn make_room(
        &mut self,
        key: Key,
        mut old: Option<Slot>,
        size: usize,
    ) -> Result<Option<Slot>, StoreError> {
        if memory::is_short() {
            self.evict_for_the_system(size)?;
            old = old.and_then(|_| self.items.slot_of(key));
        }
        loop {
            let needed = size.saturating_sub(old.map_or(0, |slot| self.items.memory_of(slot) as usize));
            let (memory, count) = (self.memory(), self.items.count());
            let fits = self.allowance.grow_to(memory + needed);
            self.update_capacity(memory, size);
            if fits && count < MAX_SLOTS {
                self.allowance.trim_to(memory + needed);
                return Ok(old);
            }
            if !self.reclaim_expired() {
                let awaits_writer = !fits && self.awaits_writer();
                if !self.evict && !awaits_writer {
                    return if needed == 0 { Ok(old) } else { Err(StoreError::OutOfMemory) };
                }
                if count == 0 || awaits_writer || (!fits && self.allowance.should_overdraw(memory + needed)) {
                    self.allowance.overdrawn += self.allowance.set(memory + needed.max(self.allowance.chunk));
                } else {
                    self.evict_one();
                }
            }
            old = old.and_then(|_| self.items.slot_of(key));
        }
    }

    /// Takes free memory for a value of `len` bytes, beside what the writer `holds`. Returns whether there is enough,
    /// so that it would evict nothing.
    pub fn reserve(&mut self, len: usize, holds: usize) -> bool {
        /// For its key, its size class, and tables that grow by a page.
        const MARGIN: usize = 16 << 10;
        self.allowance.grow_to((self.memory() + len + len / 256 + MARGIN).saturating_sub(holds))
    }

    /// Returns unused memory to the budget, if there is much.
    #[inline]
    pub fn trim(&mut self) {
        self.allowance.trim_to(self.memory());
    }

    /// Tells the policy what the items may take, given that the shard takes `memory` now.
    #[inline(always)]
    fn update_capacity(&mut self, memory: usize, min: usize) {
        let capacity =
            (self.allowance.expected_bytes() + self.items.used_memory()).saturating_sub(memory).max(min);
        if self.tier.is_some() {
            self.items.flash_capacity = self.flash_capacity(capacity);
        }
        self.items.capacity = capacity + self.items.flash_capacity;
    }

    /// The system grants less than the limit. Evicting twice what is written rebuilds the pool's reserve.
    #[cold]
    fn evict_for_the_system(&mut self, size: usize) -> Result<(), StoreError> {
        self.release(self.allowance.bytes().saturating_sub(self.memory()) + 2 * size);
        if memory::has_room_for(size) { Ok(()) } else { Err(StoreError::OutOfMemory) }
    }

    /// Returns about `bytes` to the budget, or all that it can. Returns how many.
    pub fn release(&mut self, bytes: usize) -> usize {
        let before = self.allowance.bytes();
        self.update_capacity(self.memory(), self.allowance.chunk.max(1));
        while self.memory() + bytes > before && (self.reclaim_expired() || self.evict_one()) {}
        self.allowance.set(self.memory());
        before.saturating_sub(self.allowance.bytes())
    }

    pub fn remove(&mut self, slot: Slot, why: Removal) {
        let found = self.items.at(slot);
        let removals = &mut self.removals[slab_id(found.location.class())];
        let unfetched = u64::from(!found.header.marks.has(Marks::FETCHED));
        match why {
            Removal::Evicted => {
                let is_state = self.policy.is_state(slot);
                removals.evicted += 1;
                removals.evicted_state += u64::from(is_state);
                removals.evicted_unfetched += unfetched;
                removals.evicted_with_ttl += u64::from(found.expiry != Expiry::NEVER);
                removals.last_evicted_idle = found.header.idle_for(self.items.now);
                if self.config.watchers.want(Topics::EVICTIONS) {
                    log_eviction(&self.config.watchers, &self.items, &found);
                }
                self.tap.record_eviction(&self.items, &found, is_state);
                if let (Some(tier), Some(stub)) = (&self.tier, self.items.stub(&found)) {
                    tier.flash.counters.evicted_items.inc();
                    tier.flash.counters.evicted_bytes.inc_by(stub.extent.len());
                }
            }
            Removal::Expired => {
                *removals += Removals { expired: 1, expired_unfetched: unfetched, ..Removals::default() }
            }
            Removal::Deleted => {}
        }
        self.unlink(slot, why);
        if why == Removal::Deleted {
            self.trim();
        }
    }

    /// Returns whether there was such an item.
    pub fn discard_if(&mut self, hash: u64, is_unused: impl Fn(&Header) -> bool) -> bool {
        let found = self.items.find_by_hash(hash).filter(|found| is_unused(&found.header));
        found.inspect(|found| self.discard_slot(found.slot)).is_some()
    }

    /// As if the item had expired, the policy keeps no ghost and learns nothing.
    pub fn discard_slot(&mut self, slot: Slot) {
        self.unlink(slot, Removal::Expired);
        self.trim();
    }

    /// The shard must have an item.
    pub fn next_victim(&mut self) -> Slot {
        let victim = self.policy.victim(&self.items);
        victims::prefetch(victim, &*self.policy, &self.items);
        victim
    }

    #[inline(always)]
    fn unlink(&mut self, slot: Slot, why: Removal) {
        self.allowance.record_shrinkage(self.items.memory_of(slot) as usize, why == Removal::Evicted);
        self.policy.remove(slot, why, &self.items);
        if let Some(successor) = &mut self.successor {
            successor
                .remove(slot, why, &self.items, |slot| self.classifier.classify(&self.items.key_at(slot)));
        }
        if let Some(tier) = &mut self.tier {
            tier.swap_remove(slot, self.items.count() - 1);
        }
        self.items.swap_remove(slot);
    }

    /// Removes up to `limit` expired items, or migrates as many to the next policy. Returns how many.
    pub fn maintain(&mut self, limit: usize) -> usize {
        let done = (0..limit).take_while(|_| self.reclaim_expired() || self.migrate_one()).count();
        // A policy's memory can grow without a write. Without evictions, only unused memory can repay an overdraft.
        let memory = self.memory();
        if memory > self.allowance.bytes()
            || (!self.evict && self.allowance.expected_bytes() < self.allowance.bytes())
        {
            self.allowance.set(memory);
        }
        self.allowance.trim_to(memory);
        done
    }

    #[inline]
    fn reclaim_expired(&mut self) -> bool {
        let Some(slot) = self.items.expiries.take_expired(self.items.now) else { return false };
        self.remove(slot, Removal::Expired);
        true
    }

    fn evict_one(&mut self) -> bool {
        if !self.evict || self.items.count() == 0 {
            return false;
        }
        let victim =
            if self.tier.is_some() { self.victim_beside_flash() } else { self.policy.victim(&self.items) };
        victims::prefetch(victim, &*self.policy, &self.items);
        self.remove(victim, Removal::Evicted);
        true
    }
}
