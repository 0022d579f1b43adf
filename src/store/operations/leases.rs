//! The meta protocol's leases: reads that grant one client the right to refill an item, and invalidation.

use super::Item;
use crate::policy::WriteKind;
use crate::store::items::header::{Header, Marks};
use crate::store::shard::{Attributes, Fill, Form};
use crate::store::{Event, Expiry, Key, Seconds, SlabEvent, StoreError, StoreHandle, Value};

pub struct Fetch {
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
    pub item: Item<'a>,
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

impl StoreHandle<'_> {
    #[inline(always)]
    pub fn fetch(&mut self, key: Key, fetch: &Fetch) -> Option<Fetched<'_>> {
        let (counters, now, detail) = (self.counters, self.now(), &self.store().detail);

        let shard = self.locks.shard_of(key);
        self.events.lookup(key, &shard.items);
        let mut found = shard.find(key);
        let created = found.is_none();
        detail.count_get(key, !created);
        if created {
            shard.record_miss(key, fetch.touch.is_some(), self.micros);
            if let Some(expiry) = fetch.vivify {
                let fill = shard.misses.take(key.hash).map(|_| Fill { time: None });
                let attributes = Attributes { fill, ..shard.fresh_attributes(0, expiry, fetch.new_cas) };
                // The client wins the lease even if the new item has already expired.
                found = shard
                    .write(key, None, attributes, Value::Inline(b""), Form::default())
                    .ok()
                    .and_then(|_| shard.items.find(key));
            }
        }
        let Some(mut found) = found else {
            counters.count(Event::GetMiss);
            return None;
        };

        let (before, expiry_before) = (found.header, if created { Expiry::NEVER } else { found.expiry });
        if let Some(expiry) = fetch.touch.filter(|_| !created) {
            shard.items.expiries.set(found.slot, expiry);
        }
        let (stale, already_won) = (before.marks.has(Marks::STALE), before.marks.has(Marks::WON));
        let compared_expiry = fetch.touch.filter(|_| fetch.recache_after_touch).unwrap_or(found.expiry);
        let is_due = fetch.recache.is_some_and(|limit| limit != Expiry::NEVER && compared_expiry < limit);
        let won = created || (!already_won && (stale || is_due));
        found.expiry = fetch.touch.filter(|_| !created).unwrap_or(found.expiry);
        if won {
            // The winner's write is timed from here.
            shard.misses.record(key.hash, self.micros);
            found.header.marks = before.marks.with(Marks::WON);
            shard.items.arena.write_first_word(found.location, &found.header);
        }
        if fetch.is_use {
            shard.record_hit(key, &found, fetch.touch.is_some() && !created);
        }
        let item = shard.item(&found);
        counters.count_in(
            found.slab(),
            if fetch.touch.is_some() { SlabEvent::TouchHit } else { SlabEvent::GetHit },
        );
        counters.add(Event::BytesHit, if fetch.touch.is_some() { 0 } else { item.len as u64 });
        Some(Fetched {
            item,
            expiry_before,
            idle: before.idle_for(now),
            fetched_before: before.marks.has(Marks::FETCHED),
            binary_key: before.marks.has(Marks::BINARY_KEY),
            created,
            stale,
            won,
            already_won,
        })
    }

    pub fn invalidate(&mut self, key: Key, invalidate: Invalidate) -> Result<(), StoreError> {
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
                fill: None,
            },
            None => Attributes {
                flags,
                expiry: invalidate.expiry.unwrap_or(old.expiry),
                cas,
                marks,
                kind,
                fill: None,
            },
        };
        if invalidate.mark_stale {
            attributes.cas = shard.next_cas(invalidate.new_cas);
            attributes.marks = attributes.marks.with(Marks::STALE).without(Marks::WON);
        } else {
            self.counters.count_in(old.slab(), SlabEvent::DeleteHit);
        }
        // A new CAS number can lengthen the header, so the item is written again.
        if invalidate.empty.is_some() {
            return self
                .write(key, Some(old.slot), attributes, Value::Inline(b""), Form::default())
                .map(drop);
        }
        let bytes = shard.items.arena.value(old.location, &old.header).1.into_owned();
        let dictionary = shard.items.value(&old).1.dictionary.cloned();
        let flash_len = shard.items.stub(&old).map(|stub| stub.extent.value_len);
        self.write(
            key,
            Some(old.slot),
            attributes,
            bytes.value(),
            Form { dictionary: dictionary.as_ref(), flash_len },
        )
        .map(drop)
    }
}
