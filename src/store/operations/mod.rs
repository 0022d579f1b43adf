//! The operations that every protocol shares, with memcached's rules for each.

mod incr_decr;
mod leases;
mod prepare;
mod put;

pub use incr_decr::IncrDecr;
pub use leases::{Fetch, Fetched, Invalidate};
pub use prepare::Readiness;
#[cfg(test)]
pub use put::Stored;
pub use put::{Mode, Put};

use super::Value;
use super::items::Found;
use super::items::classes::slab_id;
use super::items::header::Marks;
use super::shard::{Attributes, Fill, Form, Shard};
use super::stats::detail::PrefixCounts;
use super::{Event, Expiry, Key, SlabEvent, StoreHandle, StoredValue};
use crate::policy::{Removal, Slot, WriteKind};

pub struct Item<'a> {
    pub flags: u32,
    pub cas: u64,
    pub len: usize,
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
    #[inline(always)]
    pub(super) fn item(&self, found: &Found) -> Item<'_> {
        let (len, mut value) = self.items.value(found);
        if found.header.is_on_flash {
            value.bytes = self.loaded_bytes(found);
        }
        Item { flags: found.header.flags, cas: found.header.cas, len, value }
    }

    #[inline]
    pub(super) fn fresh_attributes(&mut self, flags: u32, expiry: Expiry, cas: Option<u64>) -> Attributes {
        Attributes {
            flags,
            expiry,
            cas: self.next_cas(cas),
            marks: Marks::default(),
            kind: WriteKind::Update,
            fill: None,
        }
    }
}

impl StoreHandle<'_> {
    #[inline(always)]
    pub fn get(&mut self, key: Key) -> Option<Item<'_>> {
        let detail = &self.store().detail;
        let shard = self.locks.shard_of(key);
        self.events.lookup(key, &shard.items);
        let Some(found) = shard.find(key) else {
            detail.count_get(key, false);
            shard.record_miss(key, false, self.micros);
            self.counters.count(Event::GetMiss);
            return None;
        };
        detail.count_get(key, true);
        shard.record_hit(key, &found, false);
        let item = shard.item(&found);
        self.counters.count_in(found.slab(), SlabEvent::GetHit);
        self.counters.add(Event::BytesHit, item.len as u64);
        Some(item)
    }

    /// As [`Shard::write`]. It then repays any overdraft, which may unlock the shard.
    #[inline(always)]
    fn write(
        &mut self,
        key: Key,
        old: Option<Slot>,
        item: Attributes,
        value: Value,
        form: Form,
    ) -> Result<usize, StoreError> {
        let shard = self.locks.shard_of(key);
        let missed_at = shard.misses.take(key.hash);
        let fill = missed_at.map(|missed_at| Fill { time: self.fill_timer.time(missed_at, self.micros) });
        let class = shard.write(key, old, Attributes { fill, ..item }, value, form)?;
        self.settle(key);
        Ok(class)
    }

    /// Gives an item a new expiry, and returns it.
    pub fn touch(&mut self, key: Key, expiry: Expiry) -> Option<Item<'_>> {
        let shard = self.locks.shard_of(key);
        self.events.lookup(key, &shard.items);
        let Some(found) = shard.find(key) else {
            shard.record_miss(key, true, self.micros);
            self.counters.count(Event::TouchMiss);
            return None;
        };
        shard.items.expiries.set(found.slot, expiry);
        shard.record_hit(key, &Found { expiry, ..found }, true);
        self.counters.count_in(found.slab(), SlabEvent::TouchHit);
        Some(shard.item(&found))
    }

    /// `command` names it for watchers.
    pub fn delete(&mut self, key: Key, if_cas: Option<u64>, command: &str) -> Result<(), StoreError> {
        let found = self.find_to_delete(key, if_cas)?;
        self.counters.count_in(found.slab(), SlabEvent::DeleteHit);
        let shard = self.locks.shard_of(key);
        self.events.deletion(key, command, &shard.items, &found);
        shard.remove(found.slot, Removal::Deleted);
        Ok(())
    }

    /// The shard stays locked, so the result stays valid.
    pub(super) fn find_to_delete(&mut self, key: Key, if_cas: Option<u64>) -> Result<Found, StoreError> {
        self.store().detail.count(key, PrefixCounts { deletes: 1, ..PrefixCounts::default() });
        let shard = self.locks.shard_of(key);
        self.events.lookup(key, &shard.items);
        shard.record_delete(key);
        let error = match shard.find(key) {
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
    pub fn flush(&mut self, delay: i64) {
        self.counters.count(Event::Flush);
        let time = self.expiry(if delay > 0 { delay } else { -1 });
        (0..self.store().shards.len()).for_each(|number| self.locks.shard(number).flush_at(time));
    }
}
