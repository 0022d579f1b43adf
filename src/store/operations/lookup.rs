//! How an operation finds its item, and the item's value.

use super::Blocked;
use crate::policy::Slot;
use crate::store::flash::{LoadedValue, Loads, Ticket};
use crate::store::items::content::Content;
use crate::store::items::stub::Stub;
use crate::store::items::{Absent, Found, InMemory, Items, Place};
use crate::store::shard::Shard;
use crate::store::stats::events::Events;
use crate::store::{Counters, Event, Key, Store, StoreHandle, StoredValue};

/// A value that can be read without waiting.
pub enum Source {
    Memory(InMemory),
    Flash(Box<Loaded>),
}

pub struct Loaded {
    stub: Stub,
    pub ticket: Ticket,
    pub value: LoadedValue,
}

impl Source {
    /// For an operation that goes on to replace the value.
    pub fn value<'a>(&'a self, items: &'a Items) -> StoredValue<'a> {
        match self {
            Self::Memory(item) => items.read(*item),
            Self::Flash(loaded) => items.loaded(loaded.stub, &loaded.value),
        }
    }
}

pub struct Lookups<'s> {
    pub store: &'s Store,
    pub counters: &'s Counters,
    pub events: Events<'s>,
    pub loads: &'s mut Loads,
    /// The value from flash that the last operation returned.
    pub last_loaded: Option<Box<Loaded>>,
}

impl Lookups<'_> {
    /// For an operation that does not need the value.
    #[inline(always)]
    pub fn find(&self, shard: &mut Shard, key: Key) -> Option<Found> {
        let found = shard.find(key);
        self.events.lookup(key, found.map(|found| found.slot), &shard.items);
        found.ok()
    }

    #[inline(always)]
    pub fn find_with_value(
        &mut self,
        shard: &mut Shard,
        key: Key,
    ) -> Result<Option<(Found, Source)>, Blocked> {
        let absent = match shard.find(key) {
            Ok(found) => {
                let source = match shard.items.place(&found) {
                    Place::Memory(item) => Some(Source::Memory(item)),
                    Place::Flash(stub) => self.take_loaded(shard, key, stub)?.map(Source::Flash),
                };
                if let Some(source) = source {
                    self.events.lookup(key, Ok(found.slot), &shard.items);
                    return Ok(Some((found, source)));
                }
                Absent::NotFound
            }
            Err(absent) => absent,
        };
        self.events.lookup(key, Err(absent), &shard.items);
        Ok(None)
    }

    /// An item whose record could not be read is removed, so that every command agrees that the key is absent.
    #[inline(never)]
    fn take_loaded(
        &mut self,
        shard: &mut Shard,
        key: Key,
        stub: Stub,
    ) -> Result<Option<Box<Loaded>>, Blocked> {
        let Some(ticket) = self.ticket(stub) else { return Ok(None) };
        let value = self.loads.take(ticket, key.bytes).ok_or(Blocked::Load)?;
        if value.is_none() {
            self.counters.count(Event::FlashMiss);
            shard.relocate(key, stub.extent, None);
        }
        Ok(value.map(|value| Box::new(Loaded { stub, ticket, value })))
    }

    fn ticket(&self, stub: Stub) -> Option<Ticket> {
        self.store.flash.as_ref().map(|flash| Ticket::new(flash, stub.extent))
    }

    /// The value for a reply. One from flash returns to memory if it is hot.
    #[inline(always)]
    pub fn read<'a>(
        &'a mut self,
        shard: &'a mut Shard,
        key: Key,
        slot: Slot,
        source: Source,
    ) -> StoredValue<'a> {
        match source {
            Source::Memory(item) => shard.items.read(item),
            Source::Flash(loaded) => {
                let loaded = self.keep_loaded(shard, key, slot, loaded);
                shard.items.loaded(loaded.stub, &loaded.value)
            }
        }
    }

    #[inline(never)]
    fn keep_loaded(&mut self, shard: &mut Shard, key: Key, slot: Slot, loaded: Box<Loaded>) -> &Loaded {
        let loaded @ Loaded { stub, value, .. } = &**self.last_loaded.insert(loaded);
        self.counters.count(Event::FlashHit);
        if let LoadedValue::Large(blob) = value {
            // It counts against the buffer limit for as long as a reply holds it.
            blob.set_orphaned(true);
        }
        let (store, budget) = (self.store, &self.store.budget);
        let promotes = store.flash.as_ref().is_some_and(|flash| {
            // A value that was moved for its age would only be written again.
            let has_room = budget.fullness() < 0.75 && flash.tunables.item_age.get() == u32::MAX;
            let may_grow = budget.free() > 0 || (budget.free() == 0 && store.evicts_for_overdraft());
            flash.tunables.recache_rate.get() > 0 && (has_room || (may_grow && shard.is_hot(slot)))
        });
        if promotes {
            self.counters.count(Event::Promotion);
            let value = shard.items.loaded(*stub, value).detach();
            shard.promote(key, slot, Content::from(&value));
        }
        loaded
    }
}

impl StoreHandle<'_> {
    /// Asks for the value of a key that a later request is likely to read.
    pub fn read_ahead(&mut self, key: Key) {
        let items = &self.locks.shard_of(key).items;
        let found = items.find(key).filter(|found| !found.expiry.has_passed(items.now));
        if let Some(ticket) = found.and_then(|found| self.lookups.ticket(items.stub(&found)?)) {
            self.lookups.loads.want(ticket, key.bytes);
        }
    }

    pub fn may_read_ahead(&self) -> bool {
        self.lookups.loads.wants_more()
    }
}
