//! A software pipeline that prefetches for later requests while earlier ones execute.
//!
//! A lookup is five dependent CPU cache misses: the shard's lock if another core had it last, the bucket,
//! the slot, the address of the item's page, and the item. Requests move through these stages in groups of
//! three. Before a group executes, each of the next five advances one stage:
//!
//! ```text
//! requests   0-2        3-5    6-8    9-11   12-14    15-17
//! stage      executing   item   page   slot   bucket   lock
//! ```
//!
//! Larger groups would overflow the CPU's miss queue. Hot keys skip prefetching: their memory is already
//! cached, and each stage would take the shard's lock from the other workers.
//!
//! The results are only hints. Each request verifies its key, so a wrong prediction costs only time.

use crate::memory::{PrefetchBatch, prefetch_to_write};
use crate::policy::{PrefetchHint, Slot};
use crate::store::items::index::Candidates;
use crate::store::locks::Locks;
use crate::store::shard::Shard;
use crate::store::{Key, Store, StoreHandle};

const GROUP: usize = 3;
const STAGES: usize = 5;
/// A request is hot if it also occurred among about this many preceding ones.
const RECENT: usize = 32;

struct Lookup {
    hash: u64,
    shard: usize,
    is_write: bool,
    is_hot: bool,
    candidates: Candidates,
}

/// The requests that a thread is about to execute, in order.
#[derive(Default)]
pub struct Lookahead {
    lookups: Vec<Lookup>,
    next: usize,
    /// Where the next group starts, or zero if the pipeline is empty.
    next_group: usize,
    recent: [u64; RECENT],
}

impl Lookahead {
    pub fn len(&self) -> usize {
        self.lookups.len()
    }

    #[inline]
    pub fn is_exhausted(&self) -> bool {
        self.next >= self.len()
    }

    pub fn clear(&mut self) {
        self.lookups.clear();
        (self.next, self.next_group) = (0, 0);
    }

    #[inline(always)]
    pub fn expect(&mut self, Key { hash, .. }: Key, is_write: bool, store: &Store) {
        // A fill touches other memory than the read that missed, so it is not a repeat.
        let request = hash ^ u64::from(is_write);
        self.lookups.push(Lookup {
            hash,
            shard: store.shard_of(hash),
            is_write,
            is_hot: std::mem::replace(&mut self.recent[request as usize % RECENT], request) == request,
            candidates: Candidates::NONE,
        });
    }

    /// Moves to the given request. `None` is a request that was not expected.
    #[inline]
    pub fn seek(&mut self, next: Option<usize>) {
        let next = next.unwrap_or(self.len());
        if next != self.next {
            (self.next, self.next_group) = (next, 0);
        }
    }

    /// Must be called before each request executes.
    #[inline(always)]
    pub fn advance(&mut self, handle: &mut StoreHandle) {
        if self.next >= self.next_group {
            self.run_stages(&mut handle.locks);
        }
        handle.locks.predicted_slot =
            self.lookups.get(self.next).map_or(Slot::MAX, |next| next.candidates.first());
        self.next += 1;
    }

    #[inline(never)]
    fn run_stages(&mut self, locks: &mut Locks) {
        let is_first = std::mem::replace(&mut self.next_group, self.next + GROUP) == 0;
        let Some(upcoming) = self.lookups.get_mut(self.next..).filter(|upcoming| upcoming.len() > 1) else {
            return;
        };
        if is_first {
            fill_pipeline(upcoming, locks);
        }
        stage(upcoming, 0, locks);
    }
}

/// Runs the stages that the first groups have missed.
#[inline(never)]
fn fill_pipeline(upcoming: &mut [Lookup], locks: &mut Locks) {
    (1..=STAGES).rev().for_each(|early| stage(upcoming, early, locks));
}

/// Runs the stages that are due `early` groups before the first of `upcoming` executes.
#[inline(always)]
fn stage(upcoming: &mut [Lookup], early: usize, locks: &mut Locks) {
    // A negative index wraps around, and so is out of range.
    let at = |ahead: usize, member: usize| (ahead * GROUP + member).wrapping_sub(early * GROUP);
    let mut batch = PrefetchBatch::default();
    for member in 0..GROUP {
        if let Some(lookup) = cold(upcoming, at(1, member)) {
            lookup.prefetch_items(locks, &mut batch);
        }
        if let Some(lookup) = cold(upcoming, at(3, member)) {
            lookup.prefetch_slots(locks, &mut batch);
        }
        if let Some(lookup) = cold(upcoming, at(4, member)) {
            lookup.prefetch_bucket(locks, &mut batch);
        }
    }
    batch.issue();
    for member in 0..GROUP {
        if let Some(lookup) = cold(upcoming, at(2, member)) {
            lookup.prefetch_pages(locks);
        }
        if let Some(lookup) = cold(upcoming, at(5, member)) {
            locks.prefetch(lookup.shard);
        }
    }
}

#[inline(always)]
fn cold(lookups: &mut [Lookup], index: usize) -> Option<&mut Lookup> {
    lookups.get_mut(index).filter(|lookup| !lookup.is_hot)
}

impl Lookup {
    #[inline(always)]
    fn hint(&self, slot: Slot) -> PrefetchHint {
        PrefetchHint { slot, read: (!self.is_write).then_some(self.hash) }
    }

    #[inline(always)]
    fn prefetch_bucket(&self, locks: &mut Locks, batch: &mut PrefetchBatch) {
        locks.shard(self.shard).items.index.add_bucket_to_prefetch(batch, self.hash);
    }

    #[inline(always)]
    fn prefetch_slots(&mut self, locks: &mut Locks, batch: &mut PrefetchBatch) {
        let shard = locks.shard(self.shard);
        self.candidates = shard.items.index.candidates(self.hash);
        self.candidates.each(
            #[inline(always)]
            |slot| shard.items.add_location_to_prefetch(batch, slot),
        );
    }

    #[inline(always)]
    fn prefetch_pages(&mut self, locks: &mut Locks) {
        let shard = locks.shard(self.shard);
        if self.is_write || self.candidates.is_empty() {
            return self.prefetch_for_write_or_miss(shard);
        }
        self.candidates.each(
            #[inline(always)]
            |slot| {
                shard.policy.prefetch_item(self.hint(slot));
                shard.items.prefetch_page(slot);
            },
        );
    }

    /// For a write, or a key with no match in its home bucket.
    #[inline(never)]
    fn prefetch_for_write_or_miss(&mut self, shard: &Shard) {
        shard.misses.prefetch(self.hash);
        if self.candidates.is_in_overflow() {
            self.candidates = shard.items.index.candidates_in_overflow(self.hash);
            self.candidates.each(|slot| shard.items.prefetch_location(slot));
        } else {
            self.candidates.each(|slot| shard.items.prefetch_page(slot));
        }
        self.candidates.each(|slot| {
            shard.policy.prefetch_item(self.hint(slot));
            shard.items.backlog.prefetch(slot);
        });
        if self.is_write && self.candidates.is_empty() {
            shard.policy.prefetch_ghost(self.hash);
        }
    }

    #[inline(always)]
    fn prefetch_items(&self, locks: &mut Locks, batch: &mut PrefetchBatch) {
        let shard = locks.shard(self.shard);
        prefetch_to_write(&shard.predicted_slot);
        self.candidates.each(
            #[inline(always)]
            |slot| {
                shard.items.add_item_to_prefetch(batch, slot);
                shard.policy.prefetch_item_links(self.hint(slot));
            },
        );
        if self.is_write && self.candidates.is_empty() {
            shard.policy.prefetch_ghost_links(self.hash);
            if shard.misses.contains(self.hash) {
                shard.policy.prefetch_fill(self.hash);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::tests::{MIB, TestStore};
    use crate::store::{Client, Counters};

    #[test]
    fn nearly_every_slot_is_predicted_after_any_seek() {
        let (test, mut lookahead) = (TestStore::new("forecast", 16 * MIB, 2), Lookahead::default());
        let keys: Vec<_> = (0..10_000).map(|number| format!("key{number}")).collect();
        for key in &keys {
            test.set(key, 0, 10);
            lookahead.expect(test.store.key(key.as_bytes()), false, &test.store);
        }
        let (counters, mut client, mut wrong) = (Counters::default(), Client::default(), 0);
        let mut handle = StoreHandle::new(&test.store, &counters, &mut client, test.now);
        for (number, key) in keys.iter().enumerate().filter(|(number, _)| number % 51 < 30) {
            lookahead.seek(Some(number));
            lookahead.advance(&mut handle);
            let key = test.store.key(key.as_bytes());
            let shard = handle.locks.shard_of(key);
            wrong += usize::from(shard.items.slot_of(key) != Some(shard.predicted_slot));
        }
        // Only keys that share a tag with an earlier entry of their bucket are mispredicted.
        assert!((1..300).contains(&wrong), "{wrong}");
    }

    #[test]
    fn a_repeated_request_skips_prefetching() {
        let (test, mut lookahead) = (TestStore::new("forecast", 16 * MIB, 2), Lookahead::default());
        test.set("hot", 0, 10);
        for is_write in [false, false, true, false, true] {
            lookahead.expect(test.store.key(b"hot"), is_write, &test.store);
        }
        let slots = test.with_handle(|handle| {
            [(); 5].map(|()| {
                lookahead.advance(handle);
                handle.locks.predicted_slot
            })
        });
        assert_eq!(slots.map(|slot| slot == 0), [true, false, true, false, false]);
    }
}
