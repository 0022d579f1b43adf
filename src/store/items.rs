//! A shard's items: the index, the arena and the expiries, kept in step.

use super::arena::{Arena, Location};
use super::expiries::Expiries;
use super::header::Header;
use super::index::Index;
use super::tap::Moment;
use super::{Expiry, Hasher, Key, Seconds, Value};
use crate::memory::{PagedVec, Prefetches};
use crate::policy::{Residents, Slot, prefix_id};

/// An item's usual share of the index and the slot table. Policies count it into the item's size.
pub const INDEX_SHARE: usize = 12;

/// An item that was looked up. It holds until the next write or removal in the shard.
#[derive(Clone, Copy)]
pub struct Found {
    pub slot: Slot,
    pub location: Location,
    pub header: Header,
    pub expiry: Expiry,
}

/// An item about to be written, with the class that `arena::measure` gave it.
pub struct NewItem<'a> {
    pub key: Key<'a>,
    pub header: Header,
    pub value: Value<'a>,
    pub expiry: Expiry,
    pub class: usize,
}

pub struct Items {
    index: Index,
    locations: PagedVec<Location>,
    pub arena: Arena,
    pub expiries: Expiries,
    hasher: Hasher,
    pub now: Seconds,
    /// The shard's budget, less the policy's state and all else that is not an item.
    pub capacity: usize,
}

impl Items {
    pub fn new(hasher: Hasher, now: Seconds, capacity: usize) -> Self {
        let (index, arena, expiries) = (Index::new(), Arena::new(), Expiries::new());
        Self { index, locations: PagedVec::default(), arena, expiries, hasher, now, capacity }
    }

    #[inline(always)]
    pub fn moment(&self) -> Moment {
        Moment { now: self.now, capacity: self.capacity }
    }

    pub fn item_memory(&self) -> usize {
        self.arena.used() + self.arena.overhead()
    }

    pub fn index_memory(&self) -> usize {
        self.index.memory() + self.locations.memory() + self.expiries.memory()
    }

    /// Finds an item, expired or not.
    #[inline(always)]
    pub fn find(&self, key: Key) -> Option<Found> {
        self.index.find(
            key.hash,
            #[inline(always)]
            |slot| {
                let found = self.at(slot);
                (*self.arena.key(found.location, &found.header) == *key.bytes).then_some(found)
            },
        )
    }

    #[inline(always)]
    pub fn at(&self, slot: Slot) -> Found {
        let location = self.locations[slot];
        Found { slot, location, header: self.arena.header(location), expiry: self.expiries.get(slot) }
    }

    pub fn reserve(&mut self, items: usize) {
        self.index.reserve(items);
    }

    pub fn class_at(&self, slot: Slot) -> usize {
        self.locations[slot].class()
    }

    pub fn insert(&mut self, item: &NewItem) {
        let slot = self.locations.len();
        self.locations.push(self.arena.push(item.class, &item.header, item.key.bytes, item.value));
        self.expiries.set(slot, item.expiry);
        self.index
            .insert(item.key.hash, slot, |slot| hash_at(&self.hasher, &self.arena, self.locations[slot]));
    }

    pub fn overwrite(&mut self, slot: Slot, item: &NewItem) {
        let old = self.locations[slot];
        if old.class() == item.class {
            self.arena.write(old, &item.header, item.key.bytes, item.value);
        } else {
            self.locations[slot] = self.arena.push(item.class, &item.header, item.key.bytes, item.value);
            self.free(old);
        }
        self.expiries.set(slot, item.expiry);
    }

    /// Removes an item, and moves the last slot into its place.
    pub fn swap_remove(&mut self, slot: Slot) {
        let last = self.locations.len() - 1;
        self.index.remove(self.hash(slot), slot);
        if slot != last {
            self.index.renumber(self.hash(last), last, slot);
        }
        self.expiries.swap_remove(slot, last);
        let location = self.locations.swap_remove(slot);
        self.free(location);
    }

    /// Items do not store their slots: the index finds the one that moved into the hole.
    fn free(&mut self, hole: Location) {
        if let Some(vacated) = self.arena.swap_remove(hole) {
            let hash = hash_at(&self.hasher, &self.arena, hole);
            let moved = self.index.find(hash, |slot| (self.locations[slot] == vacated).then_some(slot));
            self.locations[moved.expect("every item is in the index")] = hole;
        }
    }

    #[inline(always)]
    pub fn prefetch_bucket(&self, hash: u64, soon: &mut Prefetches) {
        self.index.prefetch(hash, soon);
    }

    /// Returns the slot that most likely holds the key.
    #[inline(always)]
    pub fn prefetch_slot(&self, hash: u64, soon: &mut Prefetches) -> Option<Slot> {
        let slot = self.index.find(hash, Some)?;
        self.prefetch_location(slot, soon);
        Some(slot)
    }

    #[inline(always)]
    pub fn prefetch_location(&self, slot: Slot, soon: &mut Prefetches) {
        self.locations.prefetch(slot, soon);
        self.expiries.prefetch(slot, soon);
    }

    #[inline(always)]
    pub fn prefetch_item(&self, slot: Slot, soon: &mut Prefetches) {
        if slot < self.locations.len() {
            self.arena.prefetch(self.locations[slot], soon);
        }
    }
}

#[inline]
fn hash_at(hasher: &Hasher, arena: &Arena, location: Location) -> u64 {
    hasher.hash(&arena.key(location, &arena.header(location)))
}

impl Residents for Items {
    fn count(&self) -> usize {
        self.locations.len()
    }

    fn used(&self) -> u64 {
        (self.arena.used() + INDEX_SHARE * self.count()) as u64
    }

    fn capacity(&self) -> u64 {
        self.capacity as u64
    }

    fn now(&self) -> u32 {
        self.now
    }

    fn size(&self, slot: Slot) -> u32 {
        (self.arena.size(self.locations[slot]) + INDEX_SHARE) as u32
    }

    fn hash(&self, slot: Slot) -> u64 {
        hash_at(&self.hasher, &self.arena, self.locations[slot])
    }

    fn prefix(&self, slot: Slot) -> u32 {
        let found = self.at(slot);
        prefix_id(&self.arena.key(found.location, &found.header))
    }

    fn ttl(&self, slot: Slot) -> Option<u32> {
        self.expiries.get(slot).seconds_left(self.now)
    }
}
