//! Reads of items that do not count as accesses: for `stats` and dumps.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use crate::policy::Residents;
use crate::store::items::arena::measure;
use crate::store::items::classes::{CHUNK_SIZES, LARGE, SLAB_IDS, slab_id};
use crate::store::items::header::Marks;
use crate::store::items::{Found, Items};
use crate::store::warm_up::Intent;
use crate::store::{Blocked, Cursor, Event, Expiry, Key, MAX_INLINE_VALUE, Seconds, Store, StoreHandle};

/// An item's metadata.
pub struct ItemInfo {
    pub key: Vec<u8>,
    pub flags: u32,
    pub cas: u64,
    pub expiry: Expiry,
    pub idle: Seconds,
    pub accessed: Seconds,
    pub fetched: bool,
    pub binary_key: bool,
    pub slab: usize,
    pub value_len: usize,
    /// The memory that it would take uncompressed.
    pub size: usize,
}

impl Items {
    fn describe(&self, found: &Found) -> ItemInfo {
        let (Found { location, header, expiry, .. }, value_len) = (*found, self.value_len(found));
        ItemInfo {
            key: self.arena.key(location).into_owned(),
            flags: header.flags,
            cas: header.cas,
            expiry,
            idle: header.idle_for(self.now),
            accessed: self.now.saturating_sub(header.idle_for(self.now)),
            fetched: header.marks.has(Marks::FETCHED),
            binary_key: header.marks.has(Marks::BINARY_KEY),
            slab: found.slab(),
            value_len,
            size: measure(&header, value_len).1,
        }
    }
}

impl StoreHandle<'_> {
    pub fn inspect(&mut self, key: Key) -> Result<Option<ItemInfo>, Blocked> {
        self.await_sources(key, Intent::Read)?;
        self.counters.count(Event::Inspect);
        let shard = self.locks.shard_of(key);
        Ok(shard.find(key).ok().map(|found| shard.items.describe(&found)))
    }

    /// Scans up to `steps` more slots, and describes the live items of the wanted slabs. `None` at the end.
    pub fn walk(
        &mut self,
        cursor: &mut Cursor,
        steps: usize,
        wanted: impl Fn(usize) -> bool,
    ) -> Option<Vec<ItemInfo>> {
        let items = &self.locks.shard(cursor.shard(self.store())?).items;
        let found = cursor
            .advance(items.count(), steps)
            .filter(|&slot| wanted(slab_id(items.class_at(slot))))
            .map(|slot| items.at(slot));
        Some(
            found
                .filter(|found| !found.expiry.has_passed(items.now))
                .map(|found| items.describe(&found))
                .collect(),
        )
    }
}

/// A random item. Its sizes are scaled up to all the items that it represents.
pub struct Polled<'a> {
    pub key: &'a [u8],
    pub memory: f64,
    /// Of its value.
    pub plain_bytes: f64,
    pub stored_bytes: f64,
    pub is_state: bool,
    /// Since it was written.
    pub was_read: bool,
    pub idle: Seconds,
}

pub struct LargeItem {
    pub key: Vec<u8>,
    pub memory: usize,
    /// Of its value, as clients see it.
    pub len: usize,
}

/// What one slab id holds, over all shards.
#[derive(Clone, Copy, Default)]
pub struct Slab {
    pub items: usize,
    pub bytes: usize,
    /// The largest chunk size of the slab; for large values, the largest item's size.
    pub chunk_size: usize,
    /// The longest idle time among a sample of its items.
    pub age: Seconds,
}

impl Store {
    /// By slab id.
    pub fn slabs(&self) -> Vec<Slab> {
        let mut slabs = vec![Slab::default(); SLAB_IDS];
        for class in 0..LARGE {
            slabs[slab_id(class)].chunk_size = CHUNK_SIZES[class].into();
        }
        for shard in self.shards.each() {
            for (class, size, count) in shard.items.arena.sizes() {
                let slab = &mut slabs[slab_id(class)];
                slab.items += count;
                slab.bytes += size * count;
                slab.chunk_size = slab.chunk_size.max(size);
            }
            for location in shard.items.arena.sample(256usize.div_ceil(self.shards.len())) {
                let slab = &mut slabs[slab_id(location.class())];
                slab.age = slab.age.max(shard.items.arena.header(location).idle_for(shard.items.now));
            }
        }
        slabs
    }

    /// Visits about `count` random items.
    pub fn poll(&self, count: usize, mut visit: impl FnMut(Polled)) {
        const PER_LOCK: usize = 64;
        let rounds = count.div_ceil(PER_LOCK * self.shards.len());
        for shard in (0..rounds).flat_map(|_| self.shards.each()) {
            let items = &shard.items;
            let weight = items.count() as f64 / (rounds * PER_LOCK) as f64;
            for _ in (0..PER_LOCK).take_while(|_| items.count() > 0) {
                let found = items.at(fastrand::usize(..items.count()));
                visit(Polled {
                    key: &items.arena.key(found.location),
                    memory: weight * items.arena.size(found.location) as f64,
                    plain_bytes: weight * items.value_len(&found) as f64,
                    stored_bytes: weight * items.stored_len(&found) as f64,
                    is_state: shard.policy.is_state(found.slot),
                    was_read: found.header.marks.has(Marks::FETCHED),
                    idle: found.header.idle_for(items.now),
                });
            }
        }
    }

    /// Different values in memory whose keys are `wanted` and may be compressed, from a bounded number of visits.
    pub fn random_values(&self, wanted: impl Fn(&[u8]) -> bool) -> impl Iterator<Item = Vec<u8>> {
        const MAX_VISITS: usize = 50_000;
        let mut seen = foldhash::HashSet::default();
        (0..MAX_VISITS).filter_map(move |_| {
            let shard = self.shards.lock(fastrand::usize(..self.shards()));
            let (items, slot) = (&shard.items, fastrand::choice(0..shard.items.count())?);
            let (found, key) = (items.at(slot), items.key_at(slot));
            let is_new = wanted(&key)
                && !self.compression.plain_keys.load().matches(&key)
                && seen.insert(items.hash(slot));
            Some(items.value(&found).filter(|_| is_new)?.start(MAX_INLINE_VALUE))
        })
    }

    /// The items that take the most memory, the largest first.
    pub fn largest(&self, count: usize) -> Vec<LargeItem> {
        let mut largest = Vec::new();
        for shard in self.shards.each() {
            let (items, arena) = (&shard.items, &shard.items.arena);
            for location in arena.largest(count) {
                let key = arena.key(location).into_owned();
                let found = items.find(self.key(&key)).filter(|found| !found.expiry.has_passed(items.now));
                let len = found.map(|found| items.value_len(&found));
                largest.extend(len.map(|len| LargeItem { key, memory: arena.size(location), len }));
            }
            largest.sort_by_key(|item| Reverse(item.memory));
            largest.truncate(count);
        }
        largest
    }

    /// How many items there are of each size, rounded up to a multiple of `step`.
    pub fn sizes(&self, step: usize) -> BTreeMap<usize, usize> {
        let mut sizes = BTreeMap::new();
        for shard in self.shards.each() {
            for (_, size, count) in shard.items.arena.sizes() {
                *sizes.entry(size.next_multiple_of(step)).or_default() += count;
            }
        }
        sizes
    }
}
