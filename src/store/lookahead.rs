//! Hides the wait for memory behind the work on earlier requests.
//!
//! A lookup is four cache misses, each waiting for the last: the bucket, the slot, the address of the
//! item's page, and the item. Requests go through these steps in groups of four, and before each answer
//! one later group takes one step:
//!
//! ```text
//! answering   0           1            2             3               4
//! meanwhile   4-7: item   8-11: page   12-15: slot   16-19: bucket   8-11: item
//! ```
//!
//! A prefetch stalls until its address is translated, which a group does for four at once. Larger
//! groups would overflow the processor's queue of misses.
//!
//! Nothing here is trusted. An answer looks its key up anew, so a wrong guess costs only time.

use super::index::Candidates;
use super::shard::Shard;
use super::{Client, Key, Store};
use crate::policy::{Coming, Slot};

const GROUP: usize = 4;

struct Lookup {
    hash: u64,
    shard: usize,
    is_write: bool,
    candidates: Candidates,
}

/// The requests that a thread is about to answer, in order.
#[derive(Default)]
pub struct Lookahead {
    lookups: Vec<Lookup>,
    next: usize,
    /// Whether the requests that come next have taken their steps.
    is_primed: bool,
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
        (self.next, self.is_primed) = (0, false);
    }

    #[inline(always)]
    pub fn expect(&mut self, Key { hash, .. }: Key, is_write: bool, store: &Store) {
        self.lookups.push(Lookup {
            hash,
            shard: store.shard_of(hash),
            is_write,
            candidates: Candidates::NONE,
        });
    }

    /// Says which request comes next, or that it is none of those expected.
    #[inline]
    pub fn go_to(&mut self, next: Option<usize>) {
        let next = next.unwrap_or(self.len());
        self.is_primed &= next == self.next;
        self.next = next;
    }

    /// Precedes each answer.
    #[inline(always)]
    pub fn advance(&mut self, client: &mut Client) {
        if !self.is_primed {
            self.prime(client);
        }
        self.take_step(self.next % GROUP, self.next / GROUP + self.next % GROUP + 1, client);
        if let Some(lookup) = self.lookups.get(self.next) {
            client.locks.shard(lookup.shard).likely = lookup.candidates.first();
        }
        self.next += 1;
    }

    /// The first groups have no earlier work to hide behind, so their misses overlap each other.
    #[inline(never)]
    fn prime(&mut self, client: &mut Client) {
        self.is_primed = true;
        if self.next + 1 < self.len() {
            let (current, answered) = (self.next / GROUP, self.next % GROUP);
            for steps_left in (0..GROUP).rev() {
                for group in current..=current + steps_left + usize::from(steps_left < answered) {
                    self.take_step(steps_left, group, client);
                }
            }
        }
    }

    #[inline(never)]
    fn take_step(&mut self, steps_left: usize, group: usize, client: &mut Client) {
        let end = self.len().min((group + 1) * GROUP);
        let lookups = self.lookups.get_mut(group * GROUP..end).unwrap_or_default();
        match steps_left {
            3 => each(lookups, client, Lookup::ask_for_bucket),
            2 => each(lookups, client, Lookup::ask_for_slots),
            1 => each(lookups, client, Lookup::ask_for_pages),
            _ => each(lookups, client, Lookup::ask_for_items),
        }
    }
}

#[inline(always)]
fn each(lookups: &mut [Lookup], client: &mut Client, step: impl Fn(&mut Lookup, &Shard)) {
    for lookup in lookups {
        let shard = client.locks.shard(lookup.shard);
        step(lookup, shard);
    }
}

impl Lookup {
    #[inline(always)]
    fn coming(&self, slot: Slot) -> Coming {
        Coming { slot, read: (!self.is_write).then_some(self.hash) }
    }

    #[inline(always)]
    fn ask_for_bucket(&mut self, shard: &Shard) {
        shard.items.index.prefetch(self.hash);
    }

    #[inline(always)]
    fn ask_for_slots(&mut self, shard: &Shard) {
        self.follow(shard.items.index.candidates(self.hash), shard);
    }

    #[inline(always)]
    fn follow(&mut self, candidates: Candidates, shard: &Shard) {
        self.candidates = candidates;
        self.candidates.each(
            #[inline(always)]
            |slot| {
                shard.items.prefetch_location(slot);
                shard.policy.prefetch(self.coming(slot));
            },
        );
        if self.is_write || self.candidates.is_empty() {
            shard.misses.prefetch(self.hash);
        }
        if self.is_write && self.candidates.is_empty() {
            shard.policy.prefetch_absent(self.hash);
        }
    }

    #[inline(always)]
    fn ask_for_pages(&mut self, shard: &Shard) {
        if self.candidates.is_in_overflow() {
            return self.ask_for_slots_again(shard);
        }
        if self.is_write && self.candidates.is_empty() {
            shard.policy.prefetch_absent_further(self.hash);
            if shard.misses.contains(self.hash) {
                shard.policy.prefetch_fill(self.hash);
            }
        }
        self.candidates.each(
            #[inline(always)]
            |slot| {
                shard.items.prefetch_page(slot);
                shard.policy.prefetch_further(self.coming(slot));
            },
        );
    }

    #[cold]
    fn ask_for_slots_again(&mut self, shard: &Shard) {
        self.follow(shard.items.index.candidates_in_overflow(self.hash), shard);
    }

    #[inline(always)]
    fn ask_for_items(&mut self, shard: &Shard) {
        self.candidates.each(
            #[inline(always)]
            |slot| shard.items.prefetch_item(slot),
        );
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
}
