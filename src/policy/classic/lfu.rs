//! LFU: evicts the item with the fewest hits since its insertion, and breaks ties by LRU. CR-LFU (Rodriguez
//! and others, FAST 2021) breaks ties by MRU, so that part of a loop stays cached.

use crate::memory::PagedVec;
use crate::policy::collections::lists::Lists;
use crate::policy::{
    Hit, Policy, Prefetch, PrefetchHint, Removal, Residents, Slot, Spec, Write, min_residency,
};

pub const LFU: Spec = Spec::new("lfu", "least frequently used", |setup| setup.per_shard(|_| Lfu::default()));

pub const CR_LFU: Spec =
    Spec::new("cr-lfu", "LFU that resists churn", |setup| setup.per_shard(|_| Lfu::churn_resistant()));

/// There is one list for each hit count up to this.
const MAX_HITS: u8 = 62;
/// New items spend their minimum residency here, whatever their count.
const FRESH: usize = MAX_HITS as usize + 1;

#[derive(Default)]
pub struct Lfu {
    lists: Lists<{ FRESH + 1 }>,
    hits: PagedVec<u8>,
    evicts_newest: bool,
}

impl Lfu {
    pub fn churn_resistant() -> Self {
        Self { evicts_newest: true, ..Self::default() }
    }

    pub fn hits(&self, slot: Slot) -> u8 {
        self.hits[slot]
    }

    /// Adds the next slot, with the hit count that it had when it was last cached.
    pub fn push(&mut self, hits: u8) {
        self.hits.push(hits.min(MAX_HITS));
        self.lists.push(FRESH, 0);
        self.release_fresh();
    }

    fn release_fresh(&mut self) {
        while self.lists.len(FRESH) > min_residency(self.hits.len())
            && let Some(slot) = self.lists.oldest(FRESH)
        {
            self.lists.move_to(slot, self.hits[slot].into(), 0);
            if let Some(soon) = self.lists.prefetch_second_oldest(FRESH) {
                self.hits.prefetch(soon);
            }
        }
    }
}

impl Policy for Lfu {
    fn hit(&mut self, slot: Slot, _: Hit, _: &dyn Residents) {
        let hits = MAX_HITS.min(self.hits[slot] + 1);
        self.hits[slot] = hits;
        if self.lists.list_of(slot) != FRESH {
            self.lists.move_to(slot, hits.into(), 0);
        }
    }

    fn insert(&mut self, _: &Write, _: &dyn Residents) {
        self.push(0);
    }

    fn adopt(&mut self, _: &Write, saved_state: Option<u64>, _: &dyn Residents) {
        self.push(saved_state.unwrap_or(0) as u8);
    }

    fn saved_state(&self, slot: Slot) -> u64 {
        self.hits[slot].into()
    }

    fn overwrite(&mut self, slot: Slot, _: &Write, _: &dyn Residents) {
        self.lists.move_to(slot, FRESH, 0);
        self.release_fresh();
    }

    fn victim(&mut self, _: &dyn Residents) -> Slot {
        let end = |list| if self.evicts_newest { self.lists.newest(list) } else { self.lists.oldest(list) };
        (0..FRESH).find_map(end).or(self.lists.oldest(FRESH)).expect("there is an item to evict")
    }

    fn remove(&mut self, slot: Slot, _: Removal, _: &dyn Residents) {
        self.lists.swap_remove(slot, 0);
        self.hits.swap_remove(slot);
    }

    fn memory(&self) -> usize {
        self.lists.memory() + self.hits.memory()
    }
}

impl Prefetch for Lfu {
    fn prefetch_item(&self, PrefetchHint { slot, .. }: PrefetchHint) {
        self.lists.prefetch(slot);
        self.hits.prefetch(slot);
    }

    fn prefetch_item_links(&self, PrefetchHint { slot, .. }: PrefetchHint) {
        self.lists.prefetch_neighbours(slot);
    }
}
