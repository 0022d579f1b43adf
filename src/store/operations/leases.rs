//! The meta protocol's leases: reads that grant one client the right to refill an item, and invalidation.

use super::Blocked;
use crate::policy::{Micros, WriteKind};
use crate::store::items::Found;
use crate::store::items::content::Content;
use crate::store::items::header::{Header, Marks};
use crate::store::shard::{Attributes, Shard, WriteGuard};
use crate::store::warm_up::Intent;
use crate::store::{Event, Expiry, Key, Seconds, SlabEvent, StoreError, StoreHandle, StoredValue, Value};

const EMPTY: Content = Content::Plain(Value::Inline(b""));

pub struct Fetch {
    pub with_value: bool,
    /// Whether the read counts for the policy, the fetched mark and the time of last access.
    pub is_use: bool,
    pub touch: Option<Expiry>,
    /// On a miss, create an empty item with this expiry and win its lease.
    pub vivify: Option<Expiry>,
    /// Win the lease of an item that expires before this.
    pub recache: Option<Expiry>,
    pub recache_after_touch: bool,
    /// For an item that this creates.
    pub new_cas: Option<u64>,
}

pub struct Fetched<'a> {
    pub flags: u32,
    pub cas: u64,
    pub len: usize,
    /// `None` if it was not asked for, or the item was just created.
    pub value: Option<StoredValue<'a>>,
    pub expiry_before: Expiry,
    pub idle: Seconds,
    pub fetched_before: bool,
    pub binary_key: bool,
    pub created: bool,
    pub stale: bool,
    /// This client won the lease.
    pub won: bool,
    /// Another client holds the lease.
    pub already_won: bool,
}

/// A delete that leaves the item in place.
pub struct Invalidate {
    pub if_cas: Option<u64>,
    pub new_cas: Option<u64>,
    pub expiry: Option<Expiry>,
    /// Drops the value, and gives the item these flags.
    pub empty: Option<u32>,
    pub mark_stale: bool,
}

impl Shard {
    /// Touches the item, and grants its lease if that is due.
    #[inline(always)]
    fn fetch(
        &mut self,
        key: Key,
        mut found: Found,
        fetch: &Fetch,
        created: bool,
        now: Micros,
    ) -> Fetched<'static> {
        let (before, expiry_before) = (found.header, if created { Expiry::NEVER } else { found.expiry });
        let touch = fetch.touch.filter(|_| !created);
        if let Some(expiry) = touch {
            self.items.expiries.set(found.slot, expiry);
        }
        let (stale, already_won) = (before.marks.has(Marks::STALE), before.marks.has(Marks::WON));
        let compared_expiry = fetch.touch.filter(|_| fetch.recache_after_touch).unwrap_or(found.expiry);
        let is_due = fetch.recache.is_some_and(|limit| limit != Expiry::NEVER && compared_expiry < limit);
        let won = created || (!already_won && (stale || is_due));
        found.expiry = touch.unwrap_or(found.expiry);
        if won {
            // The winner's write is timed from here.
            self.misses.record(key.hash, now);
            found.header.marks = before.marks.with(Marks::WON);
            self.items.arena.write_first_word(found.location, &found.header);
        }
        if fetch.is_use {
            self.record_hit(key, &found, touch.is_some(), fetch.with_value);
        }
        Fetched {
            flags: before.flags,
            cas: before.cas,
            len: 0,
            value: None,
            expiry_before,
            idle: before.idle_for(self.items.now),
            fetched_before: before.marks.has(Marks::FETCHED),
            binary_key: before.marks.has(Marks::BINARY_KEY),
            created,
            stale,
            won,
            already_won,
        }
    }
}

impl Fetch {
    #[inline(always)]
    fn event(&self) -> SlabEvent {
        if self.touch.is_some() { SlabEvent::TouchHit } else { SlabEvent::GetHit }
    }
}

impl StoreHandle<'_> {
    #[inline(always)]
    pub fn fetch(&mut self, key: Key, fetch: &Fetch) -> Result<Option<Fetched<'_>>, Blocked> {
        self.await_sources(
            key,
            if fetch.touch.or(fetch.vivify).is_some() { Intent::Update } else { Intent::Read },
        )?;
        if fetch.vivify.is_some() {
            self.require_room(key, 0)?;
        }
        let (detail, shard) = (&self.store().detail, self.locks.shard_of(key));
        let counters = self.counters;
        let (found, source) = if fetch.with_value {
            self.lookups.find_with_value(shard, key)?.unzip()
        } else {
            (self.lookups.find(shard, key), None)
        };
        detail.count_get(key, found.is_some());
        let Some(found) = found else { return Ok(self.miss_or_vivify(key, fetch)) };

        let shard = self.locks.shard_of(key);
        let fetched = shard.fetch(key, found, fetch, false, self.micros);
        let (len, value) = match source {
            Some(source) => {
                let value = self.lookups.read(shard, key, found.slot, source);
                (value.plain_len, Some(value))
            }
            None => (shard.items.value_len(&found), None),
        };
        counters.count_in(found.slab(), fetch.event());
        counters.add(Event::BytesHit, if fetch.touch.is_some() { 0 } else { len as u64 });
        Ok(Some(Fetched { len, value, ..fetched }))
    }

    #[inline(never)]
    fn miss_or_vivify(&mut self, key: Key, fetch: &Fetch) -> Option<Fetched<'static>> {
        self.locks.shard_of(key).record_miss(key, fetch.touch.is_some(), self.micros);
        let created = fetch.vivify.and_then(|expiry| {
            let mut guard = WriteGuard::new(&mut self.locks, key);
            let attributes = guard.shard().fresh_attributes(0, expiry, fetch.new_cas);
            guard.write(None, attributes, EMPTY, None).ok()?;
            // The client wins the lease even if the new item has already expired.
            let found = guard.shard().items.find(key)?;
            self.counters.count_in(found.slab(), fetch.event());
            Some(guard.shard().fetch(key, found, fetch, true, self.micros))
        });
        self.counters.add(Event::GetMiss, created.is_none().into());
        created
    }

    pub fn invalidate(
        &mut self,
        key: Key,
        invalidate: Invalidate,
    ) -> Result<Result<(), StoreError>, Blocked> {
        self.await_sources(key, Intent::Update)?;
        Ok(self.invalidate_here(key, invalidate))
    }

    fn invalidate_here(&mut self, key: Key, invalidate: Invalidate) -> Result<(), StoreError> {
        self.remove_if_being_deleted(key);
        let old = self.find_to_delete(key, invalidate.if_cas)?;
        let shard = self.locks.shard_of(key);
        let Header { flags, cas, marks, .. } = old.header;
        let kind = if invalidate.mark_stale { WriteKind::Fill } else { WriteKind::Update };
        let mut attributes = match invalidate.empty {
            Some(flags) => Attributes {
                flags,
                expiry: invalidate.expiry.unwrap_or(Expiry::NEVER),
                cas: invalidate.new_cas.unwrap_or(cas),
                marks: Marks::default(),
                kind,
            },
            None => Attributes { flags, expiry: invalidate.expiry.unwrap_or(old.expiry), cas, marks, kind },
        };
        if invalidate.mark_stale {
            attributes.cas = shard.next_cas(invalidate.new_cas);
            attributes.marks = attributes.marks.with(Marks::STALE).without(Marks::WON);
        } else {
            self.counters.count_in(old.slab(), SlabEvent::DeleteHit);
        }
        // A new CAS number can lengthen the header, so the item is written again.
        let kept = invalidate.empty.is_none().then(|| shard.items.detach(&old));
        self.write(key, Some(old.slot), attributes, kept.as_ref().map_or(EMPTY, |kept| kept.content()))
            .map(drop)
    }
}
