//! A cache without values, which drives one policy as a shard of the server would.

mod flash;

use std::collections::BTreeSet;

use foldhash::fast::FixedState;

use super::{Hit, Micros, Policy, RecentMisses, Removal, Residents, Slot, Write, WriteKind};
use crate::family::FamilyId;
pub use flash::FlashTraffic;
use flash::SimFlash;

const NEVER: u32 = u32::MAX;
/// Sizes may count items, so the table of misses is that of a server's smallest shard.
const SHARD_MEMORY: usize = 8 << 20;

/// What a policy sees of a value.
#[derive(Clone, Copy, Debug)]
pub struct SimValue {
    pub size: u32,
    pub family: FamilyId,
    pub ttl: Option<u32>,
    /// What the backend takes to compute it after a miss.
    pub fill_time: Option<Micros>,
}

impl SimValue {
    pub fn of_size(size: u32) -> Self {
        Self { size, family: 0, ttl: None, fill_time: None }
    }

    fn write(self, hash: u64, kind: WriteKind, fills_miss: bool) -> Write {
        let Self { size, family, ttl, fill_time } = self;
        let (kind, fill_time) = (kind.after_miss(fills_miss), fill_time.filter(|_| fills_miss));
        Write { hash, stable_hash: hash, size, family, ttl, fills_miss, kind, fill_time }
    }
}

#[derive(Clone, Copy)]
struct Item {
    hash: u64,
    size: u32,
    expires: u32,
}

struct Items {
    by_slot: Vec<Item>,
    used: u64,
    capacity: u64,
    now: u32,
    /// The part of `capacity` that is on flash.
    flash_capacity: u64,
    /// With a flash tier, each slot's segment, unless its value is in memory.
    segments: Vec<Option<u32>>,
}

impl Residents for Items {
    fn count(&self) -> usize {
        self.by_slot.len()
    }

    fn used(&self) -> u64 {
        self.used
    }

    fn capacity(&self) -> u64 {
        self.capacity
    }

    fn memory_capacity(&self) -> u64 {
        self.capacity - self.flash_capacity
    }

    fn is_on_flash(&self, slot: Slot) -> bool {
        self.segments.get(slot).is_some_and(Option::is_some)
    }

    fn now(&self) -> u32 {
        self.now
    }

    fn size(&self, slot: Slot) -> u32 {
        self.by_slot[slot].size
    }

    fn hash(&self, slot: Slot) -> u64 {
        self.by_slot[slot].hash
    }

    fn ttl(&self, slot: Slot) -> Option<u32> {
        let expires = self.by_slot[slot].expires;
        (expires != NEVER).then(|| expires.saturating_sub(self.now))
    }
}

/// Keys are known by their hashes alone, which must be uniform in all bits.
pub struct SimCache {
    policy: Box<dyn Policy>,
    items: Items,
    slots: hashbrown::HashMap<u64, u32, FixedState>,
    expiries: BTreeSet<(u32, u64)>,
    misses: RecentMisses,
    size: u64,
    /// The learner's bytes, if metadata counts against `size`.
    charged: Option<u64>,
    flash: Option<Box<SimFlash>>,
}

impl SimCache {
    pub fn new(policy: Box<dyn Policy>, size: u64) -> Self {
        Self {
            policy,
            items: Items {
                by_slot: Vec::new(),
                used: 0,
                capacity: size,
                now: 0,
                flash_capacity: 0,
                segments: Vec::new(),
            },
            slots: hashbrown::HashMap::default(),
            expiries: BTreeSet::new(),
            misses: RecentMisses::new(SHARD_MEMORY),
            size,
            charged: None,
            flash: None,
        }
    }

    /// From now on the policy's memory, and `learner_bytes` more, come out of the cache's size.
    pub fn charge_metadata(&mut self, learner_bytes: usize) {
        self.charged = Some(learner_bytes as u64);
    }

    /// A smaller size is reached at the next write.
    pub fn resize(&mut self, size: u64) {
        (self.size, self.items.capacity) = (size, size + self.items.flash_capacity);
    }

    /// Drops the other keys, as if they had expired.
    pub fn retain(&mut self, is_kept: impl Fn(u64) -> bool) {
        for slot in (0..self.items.count()).rev() {
            if !is_kept(self.items.hash(slot)) {
                self.remove(slot, Removal::Expired);
            }
        }
    }

    /// The simulator's own memory, without the policy's.
    pub fn memory(&self) -> usize {
        // A B-tree's nodes are about half full.
        self.items.by_slot.capacity() * size_of::<Item>()
            + self.slots.allocation_size()
            + 2 * self.expiries.len() * size_of::<(u32, u64)>()
            + self.misses.memory()
    }

    pub fn policy_memory(&self) -> usize {
        self.policy.memory()
    }

    pub fn residents(&self) -> &dyn Residents {
        &self.items
    }

    pub fn contains(&self, hash: u64) -> bool {
        self.slots.contains_key(&hash)
    }

    /// Moves the clock forward to `now` seconds, and drops what has expired.
    pub fn advance_to(&mut self, now: u32) {
        self.items.now = now.clamp(self.items.now, NEVER - 1);
        while let Some(&(_, hash)) = self.expiries.first().filter(|(expires, _)| *expires <= self.items.now) {
            self.remove(self.slots[&hash] as Slot, Removal::Expired);
        }
    }

    /// A look-aside request: a read, and a write if it missed. Returns whether it hit.
    pub fn look_aside(&mut self, hash: u64, value: SimValue) -> bool {
        let hit = self.read(hash);
        if !hit {
            self.insert(&value.write(hash, WriteKind::Set, true));
        }
        hit
    }

    /// [`Self::look_aside`] for an item with no prefix and no TTL.
    #[cfg(any(test, feature = "train"))]
    pub fn request(&mut self, hash: u64, size: u32) -> bool {
        self.look_aside(hash, SimValue::of_size(size))
    }

    /// Returns whether the read hit.
    pub fn get(&mut self, hash: u64) -> bool {
        let hit = self.read(hash);
        if !hit {
            self.misses.record(hash, 0);
        }
        hit
    }

    pub fn set(&mut self, hash: u64, value: SimValue) {
        self.write(hash, value, WriteKind::Set);
    }

    /// Stores the item if it is absent, and otherwise uses it.
    pub fn add(&mut self, hash: u64, value: SimValue) {
        if !self.read(hash) {
            self.write(hash, value, WriteKind::Add);
        }
    }

    fn write(&mut self, hash: u64, value: SimValue, kind: WriteKind) {
        let (write, size) = (value.write(hash, kind, self.misses.take(hash).is_some()), value.size);
        if u64::from(size) > self.capacity() {
            return self.delete(hash);
        }
        // Making room may evict the old value itself.
        while let Some(slot) = self.slots.get(&hash).map(|&slot| slot as Slot) {
            let old = self.items.by_slot[slot];
            if self.has_room_for(size.saturating_sub(self.size_in_memory(slot))) {
                self.policy.overwrite(slot, &write, &self.items);
                self.leave_tiers(slot);
                self.forget(old);
                self.items.by_slot[slot] = self.admit(&write);
                self.enter_memory(slot);
                return;
            }
            self.evict();
        }
        self.insert(&write);
    }

    /// As compression does. Room for growth is made at the next write.
    pub fn resize_item(&mut self, hash: u64, size: u32) {
        let Some(slot) = self.slots.get(&hash).map(|&slot| slot as Slot) else { return };
        self.policy.resize(slot, size, &self.items);
        self.items.used += u64::from(size);
        self.items.used -= u64::from(std::mem::replace(&mut self.items.by_slot[slot].size, size));
    }

    pub fn delete(&mut self, hash: u64) {
        match self.slots.get(&hash) {
            Some(&slot) => self.remove(slot as Slot, Removal::Deleted),
            None => self.policy.delete_absent(hash),
        }
    }

    fn read(&mut self, hash: u64) -> bool {
        let Some(&slot) = self.slots.get(&hash) else { return false };
        let size = self.items.size(slot as Slot);
        self.policy.hit(slot as Slot, Hit { hash, size, is_touch: false }, &self.items);
        if self.flash.is_some() {
            self.read_from_tiers(slot as Slot);
        }
        true
    }

    fn insert(&mut self, write: &Write) {
        if u64::from(write.size) > self.capacity() {
            return;
        }

        while !self.has_room_for(write.size) {
            if self.items.by_slot.is_empty() {
                return;
            }
            self.evict();
        }
        self.policy.insert(write, &self.items);
        self.slots.insert(write.hash, self.items.count() as u32);
        let item = self.admit(write);
        self.items.by_slot.push(item);
        self.enter_memory(self.items.count() - 1);
    }

    /// The size less the learner's memory. The policy's own memory shrinks as it evicts.
    fn capacity(&self) -> u64 {
        self.size.saturating_sub(self.charged.unwrap_or(0))
    }

    fn has_room_for(&mut self, size: u32) -> bool {
        if self.charged.is_some() {
            self.items.capacity =
                self.capacity().saturating_sub(self.policy.memory() as u64) + self.items.flash_capacity;
        }
        self.used_memory() + u64::from(size) <= self.items.memory_capacity()
    }

    fn evict(&mut self) {
        if self.flash.is_some() && self.demote() {
            return;
        }
        let victim = self.policy.victim(&self.items);
        self.remove(victim, Removal::Evicted);
    }

    fn remove(&mut self, slot: Slot, why: Removal) {
        self.policy.remove(slot, why, &self.items);
        self.remove_from_tiers(slot);
        let item = self.items.by_slot.swap_remove(slot);
        self.slots.remove(&item.hash);
        self.forget(item);
        if let Some(moved) = self.items.by_slot.get(slot) {
            self.slots.insert(moved.hash, slot as u32);
        }
    }

    fn admit(&mut self, write: &Write) -> Item {
        let expires = write.ttl.map_or(NEVER, |ttl| self.items.now.saturating_add(ttl));
        if expires != NEVER {
            self.expiries.insert((expires, write.hash));
        }
        self.items.used += u64::from(write.size);
        Item { hash: write.hash, size: write.size, expires }
    }

    fn forget(&mut self, item: Item) {
        self.items.used -= u64::from(item.size);
        if item.expires != NEVER {
            self.expiries.remove(&(item.expires, item.hash));
        }
    }
}
