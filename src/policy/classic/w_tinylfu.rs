//! W-TinyLFU (Einziger, Friedman and Manes, 2017): a small LRU window, whose oldest item enters a
//! segmented LRU only by being more frequent than the items it displaces.

use crate::policy::collections::lists::Lists;
use crate::policy::collections::stuck_detector::StuckDetector;
use crate::policy::{
    Hit, Policy, Prefetch, PrefetchHint, Removal, Residents, Slot, Spec, Write, min_residency,
};
use crate::sketch::TinyLfu;

pub const SPEC: Spec = Spec::new("w-tinylfu", "a small LRU window, then admission by frequency", |setup| {
    setup.per_shard(|_| WTinyLfu::default())
});

const WINDOW: usize = 0;
const PROBATION: usize = 1;
const PROTECTED: usize = 2;

#[derive(Default)]
pub struct WTinyLfu {
    lists: Lists<3>,
    frequencies: TinyLfu,
    stuck: StuckDetector,
}

fn window_share(capacity: u64) -> u64 {
    capacity.div_ceil(100)
}

fn main_share(capacity: u64) -> u64 {
    capacity - window_share(capacity)
}

fn protected_share(capacity: u64) -> u64 {
    main_share(capacity) / 5 * 4
}

impl WTinyLfu {
    fn main_size(&self) -> u64 {
        self.lists.size(PROBATION) + self.lists.size(PROTECTED)
    }

    /// The window's oldest item, once its minimum residency is over.
    fn candidate(&self, residents: &dyn Residents) -> Option<Slot> {
        self.lists.oldest(WINDOW).filter(|_| self.lists.len(WINDOW) > min_residency(residents.count()))
    }

    /// Moves the window's overflow, counting `incoming` bytes more, to the main cache while that has free
    /// space.
    fn drain_window(&mut self, incoming: u32, residents: &dyn Residents) {
        let capacity = residents.capacity();
        while self.lists.size(WINDOW) + u64::from(incoming) > window_share(capacity)
            && let Some(candidate) = self.candidate(residents)
            && let size = residents.size(candidate)
            && self.main_size() + u64::from(size) <= main_share(capacity)
        {
            self.lists.move_to(candidate, PROBATION, size);
            if let Some(soon) = self.lists.prefetch_second_oldest(WINDOW) {
                residents.prefetch_size(soon);
            }
        }
    }

    fn protect(&mut self, slot: Slot, size: u32, residents: &dyn Residents) {
        self.lists.move_to(slot, PROTECTED, size);
        while self.lists.size(PROTECTED) > protected_share(residents.capacity())
            && let Some(oldest) = self.lists.oldest(PROTECTED)
        {
            self.lists.move_to(oldest, PROBATION, residents.size(oldest));
            if let Some(soon) = self.lists.prefetch_second_oldest(PROTECTED) {
                residents.prefetch_size(soon);
            }
        }
    }
}

impl Policy for WTinyLfu {
    fn hit(&mut self, slot: Slot, hit: Hit, residents: &dyn Residents) {
        self.frequencies.record(hit.hash);
        self.stuck.record(hit.hash, hit.size, false, residents);
        match self.lists.list_of(slot) {
            PROBATION => self.protect(slot, hit.size, residents),
            list => self.lists.move_to(slot, list, hit.size),
        }
    }

    fn insert(&mut self, write: &Write, residents: &dyn Residents) {
        // Growing loses counts, so the sketch is at its full size when the cache is half full.
        self.frequencies.resize_toward(residents.count_when_full().min(2 * residents.count()));
        if write.fills_miss {
            self.frequencies.record(write.hash);
            self.stuck.record(write.hash, write.size, true, residents);
        }
        self.drain_window(write.size, residents);
        self.lists.push(WINDOW, write.size);
    }

    fn overwrite(&mut self, slot: Slot, write: &Write, residents: &dyn Residents) {
        self.lists.renew(slot, residents.size(slot), write.size);
    }

    fn resize(&mut self, slot: Slot, size: u32, residents: &dyn Residents) {
        self.lists.resize(slot, residents.size(slot), size);
    }

    /// A candidate that wins is not moved here: it is admitted once its victims have been removed.
    fn victim(&mut self, residents: &dyn Residents) -> Slot {
        self.drain_window(0, residents);
        let on_probation = self.lists.oldest(PROBATION);
        let has_min_residency = self.lists.len(PROBATION) > min_residency(residents.count());
        let incumbent =
            on_probation.filter(|_| has_min_residency).or(self.lists.oldest(PROTECTED)).or(on_probation);
        let Some(incumbent) = incumbent else {
            return self.lists.oldest(WINDOW).expect("there is an item to evict");
        };
        if self.stuck.is_stuck() {
            // The counts are those of the old working set, which is most of the larger segment.
            return self.lists.oldest_if_larger(PROTECTED, PROBATION).unwrap_or(incumbent);
        }
        let frequency = |slot| self.frequencies.estimate(residents.hash(slot));
        self.candidate(residents)
            .filter(|_| self.main_size() <= main_share(residents.capacity()))
            .filter(|&candidate| frequency(candidate) <= frequency(incumbent))
            .unwrap_or(incumbent)
    }

    fn remove(&mut self, slot: Slot, _: Removal, residents: &dyn Residents) {
        self.lists.swap_remove(slot, residents.size(slot));
    }

    fn memory(&self) -> usize {
        self.lists.memory() + self.frequencies.memory() + self.stuck.memory()
    }
}

impl Prefetch for WTinyLfu {
    fn prefetch_item(&self, PrefetchHint { slot, read }: PrefetchHint) {
        self.lists.prefetch(slot);
        if let Some(hash) = read {
            self.frequencies.prefetch(hash);
        }
    }

    fn prefetch_item_links(&self, PrefetchHint { slot, .. }: PrefetchHint) {
        self.lists.prefetch_neighbours(slot);
    }

    fn prefetch_fill(&self, hash: u64) {
        self.frequencies.prefetch(hash);
    }
}
