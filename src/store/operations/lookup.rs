//! How an operation finds its item, and the item's value.

use super::Blocked;
use crate::policy::Slot;
use crate::store::flash::{Loaded, LoadedValue, Loads, Ticket};
use crate::store::items::content::Content;
use crate::store::items::stub::Stub;
use crate::store::items::{Found, InMemory, Items, Place};
use crate::store::shard::Shard;
use crate::store::stats::events::Events;
use crate::store::{Counters, Event, Key, Store, StoreHandle, StoredValue};

/// A value that can be read without waiting.
pub enum Source<'a> {
    Memory(InMemory<'a>),
    Flash(Box<Loaded>),
}

impl Source<'_> {
    /// For an operation that goes on to replace the value.
    pub fn value<'a>(&'a self, items: &'a Items) -> StoredValue<'a> {
        match self {
            Self::Memory(item) => items.read(*item),
            Self::Flash(loaded) => loaded.stored(),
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
    /// The live item among what [`Shard::peek`] found, for an operation that does not need its value.
    #[inline(always)]
    pub fn live(&self, shard: &mut Shard, key: Key, found: Option<Found>) -> Option<Found> {
        self.events.lookup(key, &shard.items);
        shard.unless_expired(found?)
    }

    /// The same with its value. An item whose record could not be read is removed, so that every command agrees
    /// that the key is absent.
    #[inline(always)]
    pub fn with_value<'a>(
        &mut self,
        shard: &mut Shard,
        key: Key,
        found: &'a Option<Found>,
    ) -> Result<Option<(&'a Found, Source<'a>)>, Blocked> {
        let Some(live) = found.as_ref().filter(|found| !found.expiry.has_passed(shard.items.now)) else {
            self.live(shard, key, *found);
            return Ok(None);
        };
        let source = match shard.items.place(live) {
            Place::Memory(item) => Some(Source::Memory(item)),
            Place::Flash(stub) => self.take_loaded(shard, key, stub)?.map(Source::Flash),
        };
        self.events.lookup(key, &shard.items);
        Ok(source.map(|source| (live, source)))
    }

    #[inline(never)]
    fn take_loaded(
        &mut self,
        shard: &mut Shard,
        key: Key,
        stub: Stub,
    ) -> Result<Option<Box<Loaded>>, Blocked> {
        let Some(ticket) = self.ticket(stub) else { return Ok(None) };
        if let Some(loaded) = self.loads.in_use.take().filter(|loaded| loaded.ticket == ticket) {
            return Ok(Some(loaded));
        }
        let Some(value) = self.loads.take(ticket, key.bytes).ok_or(Blocked::Load)? else {
            self.counters.count(Event::FlashMiss);
            shard.relocate(key, stub.extent, None);
            return Ok(None);
        };
        self.counters.count(Event::FlashHit);
        if let LoadedValue::Large(blob) = &value {
            // It counts against the buffer limit for as long as a reply holds it.
            blob.set_orphaned(true);
        }
        let dictionary = shard.items.dictionary_of(stub).cloned();
        Ok(Some(Box::new(Loaded { ticket, value, dictionary, plain_len: stub.plain_len() })))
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
        found: &Found,
        source: Source,
    ) -> StoredValue<'a> {
        match source {
            Source::Memory(item) => shard.items.read(item),
            Source::Flash(loaded) => self.read_loaded(shard, key, found.slot, loaded),
        }
    }

    #[inline(never)]
    fn read_loaded(
        &mut self,
        shard: &mut Shard,
        key: Key,
        slot: Slot,
        loaded: Box<Loaded>,
    ) -> StoredValue<'_> {
        let (store, budget) = (self.store, &self.store.budget);
        let promotes = store.flash.as_ref().is_some_and(|flash| {
            // A value that was moved for its age would only be written again.
            let has_room = budget.fullness() < 0.75 && flash.tunables.item_age.get() == u32::MAX;
            let may_grow = budget.free() > 0 || (budget.free() == 0 && store.evicts_for_overdraft());
            flash.tunables.recache_rate.get() > 0 && (has_room || (may_grow && shard.is_hot(slot)))
        });
        if promotes {
            self.counters.count(Event::Promotion);
            shard.promote(key, slot, Content::from(&loaded.stored().detach()));
        }
        self.last_loaded.insert(loaded).stored()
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
