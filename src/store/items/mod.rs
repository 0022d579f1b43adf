//! A shard's items: the index, the arena and the expiries, kept in step.

pub mod arena;
pub mod classes;
mod expiries;
pub mod header;
pub mod index;
mod slot_set;

use std::sync::Arc;

use self::arena::{Arena, Location};
use self::classes::LARGE;
use self::expiries::Expiries;
use self::header::Header;
use self::index::Index;
use self::slot_set::SlotSet;
use crate::memory::{PagedVec, PrefetchBatch};
use crate::policy::{Residents, Slot};
use crate::store::compress::format::Prefix;
use crate::store::compress::{Dictionary, DictionaryUses, MIN_COMPRESSED_LEN};
use crate::store::stats::tap::ShardStatus;
use crate::store::{Expiry, Hasher, Key, Seconds, StoredValue, Value};

/// An item's typical share of the index and the slot table. Policies see it as part of the item's size.
pub const INDEX_SHARE: usize = 12;

/// The result of a lookup. It is valid until the next write or removal in the shard.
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
    /// That of a compressed value.
    pub dictionary: Option<&'a Arc<Dictionary>>,
    pub expiry: Expiry,
    pub class: usize,
}

/// Aligned to its own cache lines, which stay shared between cores under reads.
#[repr(align(64))]
pub struct Items {
    pub index: Index,
    locations: PagedVec<Location>,
    pub arena: Arena,
    pub expiries: Expiries,
    hasher: Hasher,
    pub now: Seconds,
    /// The shard's budget, less the policy's state and all else that is not an item.
    pub capacity: usize,
    /// The items that the compressor has yet to look at.
    pub pending: SlotSet,
    pub dictionaries: DictionaryUses,
}

impl Items {
    pub fn new(hasher: Hasher, now: Seconds, capacity: usize) -> Self {
        let (index, arena, expiries) = (Index::new(), Arena::new(), Expiries::new());
        Self {
            index,
            locations: PagedVec::default(),
            arena,
            expiries,
            hasher,
            now,
            capacity,
            pending: SlotSet::default(),
            dictionaries: DictionaryUses::default(),
        }
    }

    #[inline(always)]
    pub fn status(&self) -> ShardStatus {
        ShardStatus { now: self.now, capacity: self.capacity }
    }

    pub fn item_memory(&self) -> usize {
        self.arena.used() + self.arena.overhead()
    }

    pub fn index_memory(&self) -> usize {
        self.index.memory() + self.locations.memory() + self.expiries.memory() + self.pending.memory()
    }

    /// As [`Items::find`], and quicker if the item is in `slot`, which may be any number.
    #[inline(always)]
    pub fn find_first_at(&self, mut slot: Slot, key: Key) -> Option<Found> {
        loop {
            if let Some(&location) = self.locations.get(slot)
                && let Some(header) = self.arena.header_with_key(location, key.bytes)
            {
                return Some(Found { slot, location, header, expiry: self.expiries.get(slot) });
            }
            slot = self.slot_of(key)?;
        }
    }

    /// Finds an item, expired or not.
    #[inline(never)]
    pub fn slot_of(&self, key: Key) -> Option<Slot> {
        self.index
            .find(key.hash, |slot| self.arena.header_with_key(self.locations[slot], key.bytes).map(|_| slot))
    }

    pub fn find(&self, key: Key) -> Option<Found> {
        self.slot_of(key).map(|slot| self.at(slot))
    }

    #[inline(always)]
    pub fn at(&self, slot: Slot) -> Found {
        let location = self.locations[slot];
        Found { slot, location, header: self.arena.header(location), expiry: self.expiries.get(slot) }
    }

    pub fn find_by_hash(&self, hash: u64) -> Option<Found> {
        self.index.find(hash, |slot| (self.hash(slot) == hash).then(|| self.at(slot)))
    }

    /// With its plain length.
    #[inline(always)]
    pub fn value(&self, found: &Found) -> (usize, StoredValue<'_>) {
        let (len, bytes) = self.arena.value(found.location, &found.header);
        if !found.header.is_compressed {
            return (len, StoredValue { bytes, dictionary: None });
        }
        let prefix = self.prefix(found.location, &found.header);
        (prefix.plain_len, StoredValue { bytes, dictionary: Some(self.dictionaries.get(prefix.dictionary)) })
    }

    pub fn value_len(&self, found: &Found) -> usize {
        self.value(found).0
    }

    #[inline(never)]
    fn prefix(&self, location: Location, header: &Header) -> Prefix {
        Prefix::read(self.arena.value(location, header).1.segments())
            .expect("a compressed value has a prefix")
    }

    /// Must follow the arrival of a value in a slot.
    #[inline(always)]
    fn track_value(&mut self, slot: Slot, item: &NewItem) {
        self.pending.set(slot, item.dictionary.is_none() && item.value.len() >= MIN_COMPRESSED_LEN);
        if let Some(dictionary) = item.dictionary {
            self.dictionaries.add(
                dictionary,
                self.prefix(self.locations[slot], &item.header),
                item.value.len(),
            );
        }
    }

    /// Must precede its departure.
    #[inline(always)]
    fn untrack_value(&mut self, slot: Slot) {
        if self.dictionaries.savings.items > 0
            && let location = self.locations[slot]
            && let header @ Header { is_compressed: true, .. } = self.arena.header(location)
        {
            self.dictionaries.remove(self.prefix(location, &header), self.arena.value(location, &header).0);
        }
    }

    /// The item's size as the policy sees it.
    #[inline(always)]
    pub fn size_at(&self, location: Location) -> u32 {
        (self.arena.size(location) + INDEX_SHARE) as u32
    }

    #[inline(always)]
    pub fn class_at(&self, slot: Slot) -> usize {
        self.locations[slot].class()
    }

    pub fn insert(&mut self, item: &NewItem) {
        let slot = self.locations.len();
        self.locations.push(self.arena.push(item.class, &item.header, item.key.bytes, item.value));
        self.expiries.set(slot, item.expiry);
        self.track_value(slot, item);
        self.index
            .insert(item.key.hash, slot, |slot| hash_at(&self.hasher, &self.arena, self.locations[slot]));
    }

    pub fn overwrite(&mut self, slot: Slot, item: &NewItem) {
        self.untrack_value(slot);
        if self.class_at(slot) == item.class {
            self.arena.write(self.locations[slot], &item.header, item.key.bytes, item.value);
        } else {
            self.close_hole();
            let new = self.arena.push(item.class, &item.header, item.key.bytes, item.value);
            let old = std::mem::replace(&mut self.locations[slot], new);
            self.vacate(old);
        }
        self.expiries.set(slot, item.expiry);
        self.track_value(slot, item);
    }

    /// Removes an item, and moves the last slot into its place.
    pub fn swap_remove(&mut self, slot: Slot) {
        self.close_hole();
        let last = self.locations.len() - 1;
        self.index.remove(self.hash(slot), slot);
        if slot != last {
            self.index.renumber(self.hash(last), last, slot);
        }
        self.expiries.swap_remove(slot, last);
        self.pending.swap_remove(slot, last);
        self.untrack_value(slot);
        let location = self.locations.swap_remove(slot);
        self.vacate(location);
    }

    fn vacate(&mut self, location: Location) {
        self.arena.vacate(location);
        if location.class() == LARGE {
            self.close_hole();
        }
    }

    /// Items do not store their slots: the index finds the one that moved.
    #[inline]
    fn close_hole(&mut self) {
        if let Some((from, to)) = self.arena.close_hole() {
            let hash = hash_at(&self.hasher, &self.arena, to);
            let moved = self.index.find(hash, |slot| (self.locations[slot] == from).then_some(slot));
            self.locations[moved.expect("every item is in the index")] = to;
        }
    }

    #[inline(always)]
    pub fn prefetch_location(&self, slot: Slot) {
        self.locations.prefetch(slot);
        self.expiries.prefetch(slot);
    }

    #[inline(always)]
    pub fn prefetch_page(&self, slot: Slot) {
        if slot < self.locations.len() {
            self.arena.prefetch_page(self.locations[slot]);
        }
    }

    #[inline(always)]
    pub fn prefetch_head(&self, slot: Slot) {
        if slot < self.locations.len() {
            self.arena.prefetch_head(self.locations[slot]);
        }
    }

    #[inline(always)]
    pub fn add_location_to_prefetch(&self, batch: &mut PrefetchBatch, slot: Slot) {
        if let Some(location) = self.locations.get(slot) {
            batch.add(location);
        }
        if let Some(time) = self.expiries.time(slot) {
            batch.add(time);
        }
    }

    #[inline(always)]
    pub fn add_item_to_prefetch(&self, batch: &mut PrefetchBatch, slot: Slot) {
        if let Some(&location) = self.locations.get(slot) {
            self.arena.add_to_prefetch(batch, location);
        }
    }
}

#[inline(always)]
fn hash_at(hasher: &Hasher, arena: &Arena, location: Location) -> u64 {
    hasher.hash(&arena.key(location))
}

impl Residents for Items {
    #[inline(always)]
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

    #[inline(always)]
    fn size(&self, slot: Slot) -> u32 {
        self.size_at(self.locations[slot])
    }

    fn prefetch_size(&self, slot: Slot) {
        self.locations.prefetch(slot);
    }

    fn hash(&self, slot: Slot) -> u64 {
        hash_at(&self.hasher, &self.arena, self.locations[slot])
    }

    fn ttl(&self, slot: Slot) -> Option<u32> {
        self.expiries.get(slot).seconds_left(self.now)
    }
}
