//! A shard's items: the index, the arena and the expiries, kept in step.

pub mod arena;
pub mod backlog;
pub mod classes;
pub mod content;
mod expiries;
pub mod header;
pub mod index;
pub mod stub;

use std::borrow::Cow;
use std::sync::Arc;

use self::arena::{Arena, Location};
use self::backlog::{Backlog, Queue};
use self::classes::LARGE;
use self::content::{Content, DetachedContent};
use self::expiries::Expiries;
use self::header::{Form, Header};
use self::index::Index;
use self::stub::{Stub, Stubs};
use crate::memory::{PagedVec, PrefetchBatch};
use crate::policy::{Residents, Slot, stable_hash};
use crate::store::compress::format::Prefix;
use crate::store::compress::{Dictionary, DictionaryUses, MIN_COMPRESSED_LEN};
use crate::store::flash::{Flash, LoadedValue};
use crate::store::{Expiry, Hasher, Key, Seconds, StoredValue};

/// An item's typical share of the index and the slot table. Policies see it as part of the item's size.
pub const INDEX_SHARE: usize = 12;

#[cfg(test)]
thread_local! {
    /// The items that this thread has looked at. The simulation bounds a step's work by it.
    pub static VISITS: std::cell::Cell<usize> = const { std::cell::Cell::new(0) };
}

/// The result of a lookup. It is valid until the next write or removal in the shard.
#[derive(Clone, Copy)]
pub struct Found {
    pub slot: Slot,
    pub location: Location,
    pub header: Header,
    pub expiry: Expiry,
}

#[derive(Clone, Copy)]
pub enum Absent {
    NotFound,
    Expired,
}

/// An item whose value is in memory.
#[derive(Clone, Copy)]
pub struct InMemory(Location, Header);

/// Where an item's value is.
pub enum Place {
    Memory(InMemory),
    Flash(Stub),
}

/// An item about to be written, with the class that `arena::measure` gave it.
pub struct NewItem<'a> {
    pub key: Key<'a>,
    pub header: Header,
    pub content: Content<'a>,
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
    /// The part of `capacity` that is on flash.
    pub flash_capacity: usize,
    pub stubs: Stubs,
    pub backlog: Backlog,
    pub dictionaries: DictionaryUses,
}

impl Items {
    pub fn new(hasher: Hasher, now: Seconds, capacity: usize, flash: Option<Arc<Flash>>) -> Self {
        let (index, arena, expiries) = (Index::new(), Arena::new(), Expiries::new());
        Self {
            index,
            locations: PagedVec::default(),
            arena,
            expiries,
            hasher,
            now,
            capacity,
            flash_capacity: 0,
            stubs: Stubs::new(flash),
            backlog: Backlog::default(),
            dictionaries: DictionaryUses::default(),
        }
    }

    pub fn item_memory(&self) -> usize {
        self.arena.used() + self.arena.overhead()
    }

    pub fn index_memory(&self) -> usize {
        self.index.memory() + self.locations.memory() + self.expiries.memory() + self.backlog.memory()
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
        #[cfg(test)]
        VISITS.set(VISITS.get() + 1);
        let location = self.locations[slot];
        Found { slot, location, header: self.arena.header(location), expiry: self.expiries.get(slot) }
    }

    pub fn find_by_hash(&self, hash: u64) -> Option<Found> {
        self.index.find(hash, |slot| (self.hash(slot) == hash).then(|| self.at(slot)))
    }

    #[inline(always)]
    pub fn place(&self, found: &Found) -> Place {
        if found.header.form.is_stub() {
            Place::Flash(self.stub_at(found.location))
        } else {
            Place::Memory(InMemory(found.location, found.header))
        }
    }

    #[inline(always)]
    pub fn read(&self, InMemory(location, header): InMemory) -> StoredValue<'_> {
        let (len, bytes) = self.arena.value(location, &header);
        if header.form == Form::Plain {
            return StoredValue { bytes, dictionary: None, plain_len: len };
        }
        let Prefix { dictionary, plain_len, .. } = self.prefix(location);
        StoredValue { bytes, dictionary: Some(self.dictionaries.get(dictionary)), plain_len }
    }

    /// `None` if it is on flash.
    pub fn value(&self, found: &Found) -> Option<StoredValue<'_>> {
        if let Place::Memory(item) = self.place(found) { Some(self.read(item)) } else { None }
    }

    /// The value that was read for a stub.
    #[inline(always)]
    pub fn loaded<'a>(&'a self, stub: Stub, value: &'a LoadedValue) -> StoredValue<'a> {
        StoredValue {
            bytes: value.bytes(),
            dictionary: self.dictionary_of(stub),
            plain_len: stub.plain_len(),
        }
    }

    /// `None` if the value is in memory.
    #[inline(always)]
    pub fn stub(&self, found: &Found) -> Option<Stub> {
        found.header.form.is_stub().then(|| self.stub_at(found.location))
    }

    #[inline(never)]
    fn stub_at(&self, location: Location) -> Stub {
        let header = self.arena.header(location);
        let bytes = self.arena.value(location, &header).1.segments();
        Stub::decode(bytes, header.key_len, header.form.is_compressed()).expect("a stub is whole")
    }

    /// That of a value on flash, if it is compressed.
    pub fn dictionary_of(&self, stub: Stub) -> Option<&Arc<Dictionary>> {
        stub.prefix.map(|prefix| self.dictionaries.get(prefix.dictionary))
    }

    pub fn detach(&self, found: &Found) -> DetachedContent {
        match self.place(found) {
            Place::Memory(item) => DetachedContent::Value(self.read(item).detach()),
            Place::Flash(stub) => DetachedContent::Stub(stub.detach(self.dictionary_of(stub))),
        }
    }

    /// The value's length in memory or on flash.
    pub fn stored_len(&self, found: &Found) -> usize {
        self.stub(found)
            .map_or(self.arena.value(found.location, &found.header).0, |stub| stub.extent.value_len as usize)
    }

    /// The length that clients see.
    pub fn value_len(&self, found: &Found) -> usize {
        match self.place(found) {
            Place::Memory(item) => self.read(item).plain_len,
            Place::Flash(stub) => stub.plain_len(),
        }
    }

    #[inline(never)]
    fn prefix(&self, location: Location) -> Prefix {
        Prefix::read(self.arena.value(location, &self.arena.header(location)).1.segments())
            .expect("a compressed value has a prefix")
    }

    /// Must follow the arrival of a value in a slot.
    #[inline(always)]
    fn track_value(&mut self, slot: Slot, item: &NewItem) {
        if item.header.form != Form::Plain {
            self.track_encoded(slot, item);
        } else if item.content.bytes().len() >= MIN_COMPRESSED_LEN {
            self.backlog.push(plain_queue(item.class), slot, self.memory_of(slot));
        }
    }

    fn track_encoded(&mut self, slot: Slot, item: &NewItem) {
        let found = self.at(slot);
        if let Some(dictionary) = item.content.dictionary() {
            let prefix = self.prefix(found.location);
            self.dictionaries.add(dictionary, prefix, self.stored_len(&found));
            if prefix.is_hasty && !found.header.form.is_stub() {
                self.backlog.push(Queue::Review, slot, 0);
            }
        }
        if let Some(stub) = self.stub(&found) {
            self.stubs.add(stub.extent);
        }
    }

    /// Must precede its departure.
    #[inline(always)]
    fn untrack_value(&mut self, slot: Slot) {
        self.dequeue(slot);
        if self.dictionaries.savings.items + self.stubs.count > 0 {
            let found = self.at(slot);
            if found.header.form.is_compressed() {
                self.dictionaries.remove(self.prefix(found.location), self.stored_len(&found));
            }
            if let Some(stub) = self.stub(&found) {
                self.stubs.remove(stub.extent);
            }
        }
    }

    /// Takes the item out of the backlog.
    #[inline(always)]
    pub fn dequeue(&mut self, slot: Slot) {
        self.backlog.remove(slot, self.memory_of(slot));
    }

    pub fn enqueue(&mut self, slot: Slot, queue: Queue) {
        self.dequeue(slot);
        self.backlog.push(queue, slot, self.memory_of(slot));
    }

    pub fn enqueue_if_plain(&mut self, slot: Slot) {
        if self.at(slot).header.form == Form::Plain {
            self.enqueue(slot, plain_queue(self.class_at(slot)));
        }
    }

    pub fn review_all(&mut self) {
        self.backlog.review_all(self.count());
    }

    /// The item's size as the policy sees it, in memory and on flash together.
    #[inline(always)]
    pub fn size_at(&self, location: Location) -> u32 {
        self.memory_at(location) + if self.stubs.count > 0 { self.flash_bytes_at(location) } else { 0 }
    }

    #[inline(always)]
    pub fn memory_at(&self, location: Location) -> u32 {
        (self.arena.size(location) + INDEX_SHARE) as u32
    }

    #[inline(always)]
    pub fn key_at(&self, slot: Slot) -> Cow<'_, [u8]> {
        self.arena.key(self.locations[slot])
    }

    #[inline(always)]
    pub fn memory_of(&self, slot: Slot) -> u32 {
        self.memory_at(self.locations[slot])
    }

    /// The sum of [`Items::memory_at`].
    #[inline(always)]
    pub fn used_memory(&self) -> usize {
        self.arena.used() + INDEX_SHARE * self.count()
    }

    #[inline(never)]
    fn flash_bytes_at(&self, location: Location) -> u32 {
        let header = self.arena.header(location);
        if header.form.is_stub() { self.stub_at(location).extent.value_len } else { 0 }
    }

    #[inline(always)]
    pub fn class_at(&self, slot: Slot) -> usize {
        self.locations[slot].class()
    }

    pub fn insert(&mut self, item: &NewItem) {
        let slot = self.locations.len();
        self.locations.push(self.arena.push(item.class, &item.header, item.key.bytes, item.content.bytes()));
        self.expiries.set(slot, item.expiry);
        self.track_value(slot, item);
        self.index
            .insert(item.key.hash, slot, |slot| hash_at(&self.hasher, &self.arena, self.locations[slot]));
    }

    pub fn overwrite(&mut self, slot: Slot, item: &NewItem) {
        self.untrack_value(slot);
        if self.class_at(slot) == item.class {
            self.arena.write(self.locations[slot], &item.header, item.key.bytes, item.content.bytes());
        } else {
            self.close_hole();
            let new = self.arena.push(item.class, &item.header, item.key.bytes, item.content.bytes());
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
        self.untrack_value(slot);
        self.backlog.renumber(last, slot);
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
fn plain_queue(class: usize) -> Queue {
    if class == LARGE { Queue::Large } else { Queue::Small }
}

#[inline(always)]
fn hash_at(hasher: &Hasher, arena: &Arena, location: Location) -> u64 {
    hasher.hash(&arena.key(location))
}

impl Drop for Items {
    /// After a flush, their records are dead.
    fn drop(&mut self) {
        for slot in 0..if self.stubs.count > 0 { self.count() } else { 0 } {
            if let Some(stub) = self.stub(&self.at(slot)) {
                self.stubs.remove(stub.extent);
            }
        }
    }
}

impl Residents for Items {
    #[inline(always)]
    fn count(&self) -> usize {
        self.locations.len()
    }

    fn used(&self) -> u64 {
        self.used_memory() as u64 + self.stubs.bytes
    }

    fn capacity(&self) -> u64 {
        self.capacity as u64
    }

    fn memory_capacity(&self) -> u64 {
        (self.capacity - self.flash_capacity) as u64
    }

    fn is_on_flash(&self, slot: Slot) -> bool {
        self.arena.header(self.locations[slot]).form.is_stub()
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

    fn stable_hash(&self, slot: Slot) -> u64 {
        stable_hash(&self.key_at(slot))
    }

    fn ttl(&self, slot: Slot) -> Option<u32> {
        self.expiries.get(slot).seconds_left(self.now)
    }
}
