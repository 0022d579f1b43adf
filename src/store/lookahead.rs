//! Hides the wait for memory behind the work on earlier requests.
//!
//! A lookup is five cache misses, each waiting for the last: the shard's lock if another core had it
//! last, the bucket, the slot, the address of the item's page, and the item. Requests go through these
//! steps in groups of three. Before a group is answered, each of the next five takes one step:
//!
//! ```text
//! requests   0-2        3-5    6-8    9-11   12-14    15-17
//! step       answered   item   page   slot   bucket   lock
//! ```
//!
//! Larger groups would overflow the processor's queue of misses. A hot key takes no steps: its memory
//! is cached already, and each step would pull its shard's lock away from the other workers.
//!
//! Nothing here is trusted. An answer looks its key up anew, so a wrong guess costs only time.

use super::client::Locks;
use super::index::Candidates;
use super::shard::Shard;
use super::{Client, Key, Store};
use crate::memory::{Burst, prefetch_to_write};
use crate::policy::{Coming, Slot};

const GROUP: usize = 3;
const STEPS: usize = 5;
/// A request counts as hot if it was among about this many before.
const RECENT: usize = 32;

struct Lookup {
    hash: u64,
    shard: usize,
    is_write: bool,
    is_hot: bool,
    candidates: Candidates,
}

/// The requests that a thread is about to answer, in order.
#[derive(Default)]
pub struct Lookahead {
    lookups: Vec<Lookup>,
    next: usize,
    /// Where the next group starts, or zero if the requests that come next have taken no steps.
    next_group: usize,
    recent: [u64; RECENT],
}

impl Lookahead {
    pub fn len(&self) -> usize {
        self.lookups.len()
    }

    #[inline]
    pub fn is_spent(&self) -> bool {
        self.next >= self.len()
    }

    pub fn clear(&mut self) {
        self.lookups.clear();
        (self.next, self.next_group) = (0, 0);
    }

    #[inline(always)]
    pub fn expect(&mut self, Key { hash, .. }: Key, is_write: bool, store: &Store) {
        // The write that fills a miss needs other memory than the read did.
        let request = hash ^ u64::from(is_write);
        self.lookups.push(Lookup {
            hash,
            shard: store.shard_of(hash),
            is_write,
            is_hot: std::mem::replace(&mut self.recent[request as usize % RECENT], request) == request,
            candidates: Candidates::NONE,
        });
    }

    /// Says which request comes next, or that it is none of those expected.
    #[inline]
    pub fn go_to(&mut self, next: Option<usize>) {
        let next = next.unwrap_or(self.len());
        if next != self.next {
            (self.next, self.next_group) = (next, 0);
        }
    }

    /// Precedes each answer.
    #[inline(always)]
    pub fn advance(&mut self, client: &mut Client) {
        if self.next >= self.next_group {
            self.take_steps(&mut client.locks);
        }
        client.locks.likely = self.lookups.get(self.next).map_or(Slot::MAX, |next| next.candidates.first());
        self.next += 1;
    }

    #[inline(never)]
    fn take_steps(&mut self, locks: &mut Locks) {
        let is_first = std::mem::replace(&mut self.next_group, self.next + GROUP) == 0;
        let Some(coming) = self.lookups.get_mut(self.next..).filter(|coming| coming.len() > 1) else {
            return;
        };
        if is_first {
            catch_up(coming, locks);
        }
        step(coming, 0, locks);
    }
}

/// The first groups have no earlier work to hide behind.
#[inline(never)]
fn catch_up(coming: &mut [Lookup], locks: &mut Locks) {
    (1..=STEPS).rev().for_each(|early| step(coming, early, locks));
}

/// Takes the steps that are due `early` groups before the first of `coming` is answered.
#[inline(always)]
fn step(coming: &mut [Lookup], early: usize, locks: &mut Locks) {
    // A request before the first wraps around, to beyond the last.
    let at = |ahead: usize, member: usize| (ahead * GROUP + member).wrapping_sub(early * GROUP);
    let mut burst = Burst::default();
    for member in 0..GROUP {
        if let Some(lookup) = cold(coming, at(1, member)) {
            lookup.ask_for_items(locks, &mut burst);
        }
        if let Some(lookup) = cold(coming, at(3, member)) {
            lookup.ask_for_slots(locks, &mut burst);
        }
        if let Some(lookup) = cold(coming, at(4, member)) {
            lookup.ask_for_bucket(locks, &mut burst);
        }
    }
    burst.send();
    for member in 0..GROUP {
        if let Some(lookup) = cold(coming, at(2, member)) {
            lookup.ask_for_pages(locks);
        }
        if let Some(lookup) = cold(coming, at(5, member)) {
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
    fn coming(&self, slot: Slot) -> Coming {
        Coming { slot, read: (!self.is_write).then_some(self.hash) }
    }

    #[inline(always)]
    fn ask_for_bucket(&self, locks: &mut Locks, burst: &mut Burst) {
        locks.shard(self.shard).items.index.add_bucket_to(burst, self.hash);
    }

    #[inline(always)]
    fn ask_for_slots(&mut self, locks: &mut Locks, burst: &mut Burst) {
        let shard = locks.shard(self.shard);
        self.candidates = shard.items.index.candidates(self.hash);
        self.candidates.each(
            #[inline(always)]
            |slot| shard.items.add_location_to(burst, slot),
        );
    }

    #[inline(always)]
    fn ask_for_pages(&mut self, locks: &mut Locks) {
        let shard = locks.shard(self.shard);
        if self.is_write || self.candidates.is_empty() {
            return self.ask_for_more(shard);
        }
        self.candidates.each(
            #[inline(always)]
            |slot| {
                shard.policy.prefetch(self.coming(slot));
                shard.items.prefetch_page(slot);
            },
        );
    }

    /// For a write, or for a key that the first line of its bucket does not have.
    #[inline(never)]
    fn ask_for_more(&mut self, shard: &Shard) {
        shard.misses.prefetch(self.hash);
        if self.candidates.is_in_overflow() {
            self.candidates = shard.items.index.candidates_in_overflow(self.hash);
            self.candidates.each(|slot| shard.items.prefetch_location(slot));
        } else {
            self.candidates.each(|slot| shard.items.prefetch_page(slot));
        }
        self.candidates.each(|slot| shard.policy.prefetch(self.coming(slot)));
        if self.is_write && self.candidates.is_empty() {
            shard.policy.prefetch_absent(self.hash);
        }
    }

    #[inline(always)]
    fn ask_for_items(&self, locks: &mut Locks, burst: &mut Burst) {
        let shard = locks.shard(self.shard);
        prefetch_to_write(&shard.likely);
        self.candidates.each(
            #[inline(always)]
            |slot| {
                shard.items.add_item_to(burst, slot);
                shard.policy.prefetch_further(self.coming(slot));
            },
        );
        if self.is_write && self.candidates.is_empty() {
            shard.policy.prefetch_absent_further(self.hash);
            if shard.misses.contains(self.hash) {
                shard.policy.prefetch_fill(self.hash);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::tests::{MIB, Rig};
    use super::*;

    #[test]
    fn nearly_every_slot_is_known_in_time_wherever_the_answers_resume() {
        let (rig, mut lookahead) = (Rig::new("forecast", 16 * MIB, 2), Lookahead::default());
        let keys: Vec<_> = (0..10_000).map(|number| format!("key{number}")).collect();
        for key in &keys {
            rig.set(key, 0, 10);
            lookahead.expect(rig.store.key(key.as_bytes()), false, &rig.store);
        }
        let (mut client, mut wrong) = (rig.client(), 0);
        for (number, key) in keys.iter().enumerate().filter(|(number, _)| number % 51 < 30) {
            lookahead.go_to(Some(number));
            lookahead.advance(&mut client);
            let key = rig.store.key(key.as_bytes());
            let shard = client.locks.shard_of(key);
            wrong += usize::from(shard.items.slot_of(key) != Some(shard.likely));
        }
        // Those are the keys whose tag an earlier neighbour has too.
        assert!((1..300).contains(&wrong), "{wrong}");
    }

    #[test]
    fn a_repeated_request_takes_no_steps() {
        let (rig, mut lookahead) = (Rig::new("forecast", 16 * MIB, 2), Lookahead::default());
        rig.set("hot", 0, 10);
        for is_write in [false, false, true, false, true] {
            lookahead.expect(rig.store.key(b"hot"), is_write, &rig.store);
        }
        let mut client = rig.client();
        let slots = [(); 5].map(|()| {
            lookahead.advance(&mut client);
            client.locks.likely
        });
        assert_eq!(slots.map(|slot| slot == 0), [true, false, true, false, false]);
    }
}
