//! The operations that every protocol shares, with memcached's rules for each.
//!
//! One that has to wait finds that out in its first calls, and returns [`Blocked`].

mod concatenate;
mod incr_decr;
mod leases;
mod lookup;
mod matching;
mod put;

pub use concatenate::Concatenation;
pub use incr_decr::IncrDecr;
pub use leases::{Fetch, Fetched, Invalidate};
pub use lookup::Lookups;
pub use matching::Scan;
#[cfg(test)]
pub use put::Stored;
pub use put::{Mode, Put};

use super::items::Found;
use super::items::classes::slab_id;
use super::items::content::Content;
use super::items::header::Marks;
use super::shard::{Attributes, Shard, WriteGuard};
use super::stats::detail::PrefixCounts;
use super::warm_up::Intent;
use super::{Counters, Event, Expiry, Key, SlabEvent, StoreHandle, StoredValue};
use crate::policy::{Removal, Slot, WriteKind};

/// Why an operation has not run. It has changed nothing that a client can see, and is to be called again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Blocked {
    /// For the reads that the client's [`Loads`](crate::store::flash::Loads) now ask for.
    Load,
    /// For memory, which writes to flash are about to free.
    Room,
    /// For the servers that this one warms up from.
    Source,
    /// For other clients' scans of all keys, or for the sources to delete what its own has.
    Scan,
    /// Only for other clients' turns: it has done one part of a long copy, or of a scan.
    Yield,
}

pub struct Item<'a> {
    pub flags: u32,
    pub cas: u64,
    pub value: StoredValue<'a>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StoreError {
    /// The condition of the mode does not hold.
    NotStored,
    /// The item has another CAS number.
    Exists,
    NotFound,
    NotANumber,
    TooLarge,
    OutOfMemory,
}

impl Found {
    pub(super) fn slab(&self) -> usize {
        slab_id(self.location.class())
    }

    fn cas_differs(&self, if_cas: Option<u64>) -> bool {
        if_cas.is_some_and(|cas| cas != self.header.cas)
    }
}

impl Shard {
    #[inline]
    pub(super) fn fresh_attributes(&mut self, flags: u32, expiry: Expiry, cas: Option<u64>) -> Attributes {
        Attributes {
            flags,
            expiry,
            cas: self.next_cas(cas),
            marks: Marks::default(),
            kind: WriteKind::Update,
        }
    }

    fn touch(&mut self, key: Key, found: Found, expiry: Expiry, sends_value: bool, counters: &Counters) {
        self.items.expiries.set(found.slot, expiry);
        self.record_hit(key, &Found { expiry, ..found }, true, sends_value);
        counters.count_in(found.slab(), SlabEvent::TouchHit);
    }
}

impl StoreHandle<'_> {
    /// With `touch`, it also gives the item a new expiry.
    #[inline(always)]
    pub fn get(&mut self, key: Key, touch: Option<Expiry>) -> Result<Option<Item<'_>>, Blocked> {
        self.await_sources(key, if touch.is_some() { Intent::Update } else { Intent::Read })?;
        let (detail, shard) = (&self.store().detail, self.locks.shard_of(key));
        let Some((found, source)) = self.lookups.find_with_value(shard, key)? else {
            shard.record_miss(key, touch.is_some(), self.micros);
            self.counters.count(if touch.is_some() { Event::TouchMiss } else { Event::GetMiss });
            if touch.is_none() {
                detail.count_get(key, false);
            }
            return Ok(None);
        };
        if let Some(expiry) = touch {
            shard.touch(key, found, expiry, true, self.counters);
        } else {
            detail.count_get(key, true);
            shard.record_hit(key, &found, false, true);
            self.counters.count_in(found.slab(), SlabEvent::GetHit);
        }
        let value = self.lookups.read(shard, key, found.slot, source);
        self.counters.add(Event::BytesHit, if touch.is_some() { 0 } else { value.plain_len as u64 });
        Ok(Some(Item { flags: found.header.flags, cas: found.header.cas, value }))
    }

    /// Gives an item a new expiry, and returns its flags and its CAS number.
    pub fn touch(&mut self, key: Key, expiry: Expiry) -> Result<Option<(u32, u64)>, Blocked> {
        self.await_sources(key, Intent::Update)?;
        let shard = self.locks.shard_of(key);
        let Some(found) = self.lookups.find(shard, key) else {
            shard.record_miss(key, true, self.micros);
            self.counters.count(Event::TouchMiss);
            return Ok(None);
        };
        shard.touch(key, found, expiry, false, self.counters);
        Ok(Some((found.header.flags, found.header.cas)))
    }

    /// Must precede a write of a value of `len` bytes, so that it evicts only what compression and flash cannot keep.
    #[inline(always)]
    pub(super) fn require_room(&mut self, key: Key, len: usize) -> Result<(), Blocked> {
        self.compress_for(key, len)?;
        let store = self.store();
        if store.flash.is_some() && self.writes.must_wait_for_room(store, key.bytes.len() + len) {
            Err(Blocked::Room)
        } else {
            Ok(())
        }
    }

    /// Stores an item over `old`, and returns its class. It may unlock the shard.
    #[inline(always)]
    fn write(
        &mut self,
        key: Key,
        old: Option<Slot>,
        item: Attributes,
        content: Content,
    ) -> Result<usize, StoreError> {
        let timer = (&mut self.writes.fill_timer, self.micros);
        WriteGuard::new(&mut self.locks, key).write(old, item, content, Some(timer))
    }

    /// `command` names it for watchers.
    pub fn delete(
        &mut self,
        key: Key,
        if_cas: Option<u64>,
        command: &str,
    ) -> Result<Result<(), StoreError>, Blocked> {
        self.await_sources(key, Intent::Update)?;
        Ok(self.find_to_delete(key, if_cas).map(|found| {
            self.counters.count_in(found.slab(), SlabEvent::DeleteHit);
            let shard = self.locks.shard_of(key);
            self.lookups.events.deletion(key, command, &shard.items, &found);
            shard.remove(found.slot, Removal::Deleted);
        }))
    }

    /// The shard stays locked, so the result stays valid.
    fn find_to_delete(&mut self, key: Key, if_cas: Option<u64>) -> Result<Found, StoreError> {
        self.store().detail.count(key, PrefixCounts { deletes: 1, ..PrefixCounts::default() });
        let shard = self.locks.shard_of(key);
        let found = self.lookups.find(shard, key);
        shard.record_delete(key);
        let error = match found {
            Some(found) if !found.cas_differs(if_cas) => return Ok(found),
            Some(_) => StoreError::Exists,
            None => {
                shard.record_absent_delete(key);
                StoreError::NotFound
            }
        };
        self.counters.count(Event::DeleteMiss);
        Err(error)
    }

    /// Empties the cache after `delay`, an `exptime`; at once if it is not positive.
    pub fn flush(&mut self, delay: i64) -> Result<(), Blocked> {
        self.await_sources(Key::NONE, Intent::Flush)?;
        self.counters.count(Event::Flush);
        self.clear(delay);
        Ok(())
    }

    /// As [`StoreHandle::flush`], but for this server alone.
    pub fn clear(&mut self, delay: i64) {
        let time = self.expiry(if delay > 0 { delay } else { -1 });
        self.store().warm_up.predecessor().inspect(|source| source.flush_at(time, self.now()));
        (0..self.store().shards.len()).for_each(|number| self.locks.shard(number).flush_at(time));
    }
}
