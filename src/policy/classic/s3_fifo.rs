//! S3-FIFO (Yang and others, SOSP 2023): a small FIFO queue filters out one-hit wonders, and a main queue
//! reinserts an item once for each hit.

use crate::memory::PagedVec;
use crate::policy::collections::ghosts::{Ghost, Ghosts};
use crate::policy::collections::lists::Lists;
use crate::policy::{
    Hit, Policy, Prefetch, PrefetchHint, Removal, Residents, Slot, Spec, Write, min_residency,
};

pub const SPEC: Spec = Spec::new("s3-fifo", "a small queue filters what enters the main one", |setup| {
    setup.per_shard(|_| S3Fifo::default())
});

const SMALL: usize = 0;
const MAIN: usize = 1;
/// Items too large for the small queue, which S3-FIFO would refuse.
const OVERSIZED: usize = 2;

const MAX_HITS: u8 = 3;
const HITS_TO_ENTER_MAIN: u8 = 2;
/// Bounds one eviction's work. At this rate no item crosses the main queue within its minimum residency.
const MAX_REINSERTIONS: usize = 200;

#[derive(Default)]
pub struct S3Fifo {
    queues: Lists<3>,
    hits: PagedVec<u8>,
    /// Keys evicted from the small queue.
    ghosts: Ghosts<1>,
    has_evicted: bool,
    inserts_since_oversized: usize,
}

fn small_share(capacity: u64) -> u64 {
    capacity / 10
}

fn main_share(capacity: u64) -> u64 {
    capacity - small_share(capacity)
}

impl S3Fifo {
    /// The oldest item of the queue that is over its share.
    fn candidate(&self, residents: &dyn Residents) -> Slot {
        let is_small_over_target = self.queues.size(MAIN) <= main_share(residents.capacity())
            && self.queues.len(SMALL) > min_residency(residents.count());
        let (first, second) = if is_small_over_target { (SMALL, MAIN) } else { (MAIN, SMALL) };
        [first, second, OVERSIZED]
            .into_iter()
            .find_map(|queue| self.queues.oldest(queue))
            .expect("there is an item to evict")
    }
}

impl Policy for S3Fifo {
    fn hit(&mut self, slot: Slot, _: Hit, _: &dyn Residents) {
        self.hits[slot] = MAX_HITS.min(self.hits[slot] + 1);
    }

    fn insert(&mut self, write: &Write, residents: &dyn Residents) {
        let capacity = residents.capacity();
        let has_returned = self.ghosts.take(write.hash).is_some() && write.fills_miss;
        let is_filling_main = !self.has_evicted && self.queues.size(SMALL) >= small_share(capacity);
        let is_oversized = u64::from(write.size) > small_share(capacity).max(1);
        let queue = match (is_oversized, has_returned || is_filling_main) {
            (true, _) => OVERSIZED,
            (false, true) => MAIN,
            (false, false) => SMALL,
        };
        self.inserts_since_oversized = if is_oversized { 0 } else { self.inserts_since_oversized + 1 };
        self.queues.push(queue, write.size);
        self.hits.push(0);
        // Trimmed after the lookup, so that evicting for a key cannot drop its own ghost.
        while self.ghosts.size(0) > main_share(capacity) {
            self.ghosts.pop_oldest(0);
        }
    }

    fn adopt(&mut self, write: &Write, saved_state: Option<u64>, _: &dyn Residents) {
        let [hits, queue, ..] = saved_state.unwrap_or((MAIN as u64) << 8).to_le_bytes();
        self.queues.push(usize::from(queue).min(OVERSIZED), write.size);
        self.hits.push(hits.min(MAX_HITS));
    }

    fn saved_state(&self, slot: Slot) -> u64 {
        u64::from(self.hits[slot]) | (self.queues.list_of(slot) as u64) << 8
    }

    fn overwrite(&mut self, slot: Slot, write: &Write, residents: &dyn Residents) {
        if self.queues.list_of(slot) == OVERSIZED {
            self.inserts_since_oversized = 0;
        }
        self.queues.renew(slot, residents.size(slot), write.size);
    }

    fn resize(&mut self, slot: Slot, size: u32, residents: &dyn Residents) {
        self.queues.resize(slot, residents.size(slot), size);
    }

    fn victim(&mut self, residents: &dyn Residents) -> Slot {
        self.has_evicted = true;
        if let Some(slot) = self.queues.oldest(OVERSIZED)
            && (self.queues.len(OVERSIZED) > 1
                || self.inserts_since_oversized >= min_residency(residents.count()))
        {
            return slot;
        }
        for _ in 0..MAX_REINSERTIONS {
            let slot = self.candidate(residents);
            self.hits[slot] = match (self.queues.list_of(slot), self.hits[slot]) {
                (SMALL, HITS_TO_ENTER_MAIN..) => 0,
                (MAIN, hits @ 1..) => hits - 1,
                _ => return slot,
            };
            self.queues.move_to(slot, MAIN, residents.size(slot));
        }
        self.candidate(residents)
    }

    fn remove(&mut self, slot: Slot, why: Removal, residents: &dyn Residents) {
        let size = residents.size(slot);
        self.hits.swap_remove(slot);
        if self.queues.swap_remove(slot, size) == SMALL && why == Removal::Evicted {
            // A ghost of no size would never be trimmed.
            self.ghosts.push(residents.hash(slot), Ghost { list: 0, size: size.max(1), payload: () });
        }
    }

    fn memory(&self) -> usize {
        self.queues.memory() + self.hits.memory() + self.ghosts.memory()
    }
}

impl Prefetch for S3Fifo {
    fn prefetch_item(&self, PrefetchHint { slot, .. }: PrefetchHint) {
        self.hits.prefetch(slot);
    }

    fn prefetch_ghost(&self, hash: u64) {
        self.ghosts.prefetch(hash);
    }

    fn prefetch_ghost_links(&self, hash: u64) {
        self.ghosts.prefetch_entry(hash);
    }
}

#[cfg(test)]
mod tests {
    use crate::policy::SimValue;
    use crate::policy::tests::{cache, key};

    #[test]
    fn two_hits_or_a_return_after_eviction_earn_the_main_queue() {
        let mut cache = cache("s3-fifo", 100);
        let (hit_once, hit_twice, returns, rewritten) = (1, 2, 3, 4);
        let first = [hit_once, hit_once, hit_twice, hit_twice, hit_twice, returns, rewritten];
        for number in (1000..1200).chain(first).chain(2000..2030).chain([returns]) {
            cache.request(key(number), 1);
        }
        cache.set(key(rewritten), SimValue::of_size(1));
        for number in 3000..4000 {
            cache.request(key(number), 1);
        }
        let kept = [hit_once, hit_twice, returns, rewritten].map(|number| cache.contains(key(number)));
        assert_eq!(kept, [false, true, true, false]);
    }
}
