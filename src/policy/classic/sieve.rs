//! SIEVE (Zhang and others, NSDI 2024): a hand moves from old items to new, and evicts the first
//! that was not hit since it last passed.

use crate::memory::PagedVec;
use crate::policy::collections::lists::Lists;
use crate::policy::{
    Hit, Policy, Prefetch, PrefetchHint, Removal, Residents, Slot, Spec, Write, min_residency,
};

pub const SPEC: Spec = Spec::new("sieve", "a hand evicts what was not hit since it passed", |setup| {
    setup.per_shard(|_| Sieve::default())
});

/// The hand's victims wait here for their minimum residency. SIEVE often picks the newest item, and keeping
/// the hand away from those would change the algorithm.
const LEAVING: usize = 2;
/// The most steps that the hand takes at once, which bounds its pause.
const MAX_STEPS: usize = 1024;
/// The lowest bit of a mark. The rest is the clock at the item's last write.
const WAS_HIT: u32 = 1;
const TICK: u32 = 2;

/// The queue is cut in two at the hand, into lists 0 and 1. When the hand starts over they swap roles.
#[derive(Default)]
pub struct Sieve {
    lists: Lists<3>,
    /// The list that the hand has yet to pass. New items join it.
    ahead: usize,
    marks: PagedVec<u32>,
    /// Ticks at each insert, and wraps.
    clock: u32,
}

impl Sieve {
    fn behind(&self) -> usize {
        1 - self.ahead
    }

    fn start_over_if_through(&mut self) {
        if self.lists.len(self.ahead) == 0 {
            self.ahead = self.behind();
        }
    }

    /// Returns whether there was an item to pass.
    fn move_hand(&mut self, residents: &dyn Residents) -> bool {
        let Some(slot) = self.lists.oldest(self.ahead) else { return false };
        let list = if self.marks[slot] & WAS_HIT == 0 { LEAVING } else { self.behind() };
        self.marks[slot] &= !WAS_HIT;
        self.lists.move_to(slot, list, residents.size(slot));
        self.start_over_if_through();
        true
    }

    /// Picks what SIEVE would evict for a new item, in a cache smaller by the size of `LEAVING`.
    fn make_room(&mut self, size: u32, residents: &dyn Residents) {
        let share = residents.capacity() - min_residency(residents.capacity() as usize) as u64;
        for _ in 0..MAX_STEPS {
            let queued = self.lists.size(0) + self.lists.size(1);
            if queued + u64::from(size) <= share || !self.move_hand(residents) {
                break;
            }
        }
    }

    /// With mixed sizes, the time spent in `LEAVING` counts as the minimum residency.
    fn has_min_residency(&self, slot: Slot, residents: &dyn Residents) -> bool {
        let later_inserts = self.clock.wrapping_sub(self.marks[slot] & !WAS_HIT) / TICK;
        later_inserts as usize >= min_residency(residents.count())
            || u64::from(residents.size(slot)) * residents.count() as u64 != residents.used()
    }
}

impl Policy for Sieve {
    fn hit(&mut self, slot: Slot, hit: Hit, residents: &dyn Residents) {
        if self.lists.list_of(slot) == LEAVING {
            // Treated as a miss and a new insert.
            self.make_room(hit.size, residents);
            self.lists.move_to(slot, self.ahead, hit.size);
        } else {
            self.marks[slot] |= WAS_HIT;
        }
    }

    fn insert(&mut self, write: &Write, residents: &dyn Residents) {
        self.make_room(write.size, residents);
        self.clock = self.clock.wrapping_add(TICK);
        self.marks.push(self.clock);
        self.lists.push(self.ahead, write.size);
    }

    fn overwrite(&mut self, slot: Slot, write: &Write, residents: &dyn Residents) {
        self.marks[slot] = self.clock | self.marks[slot] & WAS_HIT;
        self.lists.renew(slot, residents.size(slot), write.size);
        self.lists.move_to(slot, self.ahead, write.size);
    }

    fn resize(&mut self, slot: Slot, size: u32, residents: &dyn Residents) {
        self.lists.resize(slot, residents.size(slot), size);
    }

    fn victim(&mut self, residents: &dyn Residents) -> Slot {
        for _ in 0..MAX_STEPS {
            match self.lists.oldest(LEAVING) {
                Some(next) if self.has_min_residency(next, residents) => return next,
                // Hits on the items ahead of it brought it here early.
                Some(next) => self.lists.move_to(next, self.behind(), residents.size(next)),
                None => _ = self.move_hand(residents),
            }
            self.start_over_if_through();
        }
        self.lists.oldest(self.ahead).or(self.lists.oldest(LEAVING)).expect("there is an item to evict")
    }

    fn remove(&mut self, slot: Slot, _: Removal, residents: &dyn Residents) {
        self.lists.swap_remove(slot, residents.size(slot));
        self.marks.swap_remove(slot);
        self.start_over_if_through();
    }

    fn memory(&self) -> usize {
        self.lists.memory() + self.marks.memory()
    }
}

impl Prefetch for Sieve {
    fn prefetch_item(&self, PrefetchHint { slot, .. }: PrefetchHint) {
        self.lists.prefetch(slot);
        self.marks.prefetch(slot);
    }
}

#[cfg(test)]
mod tests {
    use crate::policy::tests::{cache, key};

    /// The minimum residency is zero at this size.
    #[test]
    fn a_small_cache_hits_exactly_as_the_published_algorithm() {
        const ITEMS: usize = 20;
        let (mut cache, mut random) = (cache("sieve", ITEMS as u64), fastrand::Rng::with_seed(1));
        let (mut queue, mut hand) = (Vec::<(u64, bool)>::new(), 0);
        for _ in 0..20_000 {
            let hash = key(random.u64(..12) * random.u64(..12));
            let found = queue.iter_mut().find(|(known, _)| *known == hash);
            assert_eq!(cache.request(hash, 1), found.is_some());
            if let Some((_, was_hit)) = found {
                *was_hit = true;
                continue;
            }
            if queue.len() == ITEMS {
                while std::mem::take(&mut queue[hand].1) {
                    hand = (hand + 1) % ITEMS;
                }
                queue.remove(hand);
                hand %= queue.len();
            }
            queue.push((hash, false));
        }
    }
}
