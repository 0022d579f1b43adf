//! LFU: evicts the item with the fewest hits since it came in, and of those the least recent.
//! CR-LFU (Rodriguez and others, FAST 2021) takes the most recent, so a loop leaves the others be.

use super::lists::Lists;
use super::{Coming, Hit, Policy, Removal, Residents, Slot, Write, minimum_stay};
use crate::memory::PagedVec;

/// Each count up to this one has the list of its own number.
const MOST_HITS: u8 = 62;
/// Items just written sit out their minimum stay here, whatever their count.
const FRESH: usize = MOST_HITS as usize + 1;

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

    /// Adds the next slot, with the hits of an earlier stay.
    pub fn push(&mut self, hits: u8) {
        self.hits.push(hits.min(MOST_HITS));
        self.lists.push(FRESH, 0);
        self.end_stays();
    }

    fn end_stays(&mut self) {
        while self.lists.len(FRESH) > minimum_stay(self.hits.len())
            && let Some(slot) = self.lists.oldest(FRESH)
        {
            self.lists.move_to(slot, self.hits[slot].into(), 0);
            self.lists.prefetch_second_oldest(FRESH).inspect(|&soon| self.hits.prefetch(soon));
        }
    }
}

impl Policy for Lfu {
    fn hit(&mut self, slot: Slot, _: Hit, _: &dyn Residents) {
        let hits = MOST_HITS.min(self.hits[slot] + 1);
        self.hits[slot] = hits;
        if self.lists.list_of(slot) != FRESH {
            self.lists.move_to(slot, hits.into(), 0);
        }
    }

    fn insert(&mut self, _: &Write, _: &dyn Residents) {
        self.push(0);
    }

    fn adopt(&mut self, _: &Write, memento: Option<u64>, _: &dyn Residents) {
        self.push(memento.unwrap_or(0) as u8);
    }

    fn memento(&self, slot: Slot) -> u64 {
        self.hits[slot].into()
    }

    fn overwrite(&mut self, slot: Slot, _: &Write, _: &dyn Residents) {
        self.lists.move_to(slot, FRESH, 0);
        self.end_stays();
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

    fn prefetch_further(&self, Coming { slot, .. }: Coming) {
        self.lists.prefetch_neighbours(slot);
    }

    fn prefetch(&self, Coming { slot, .. }: Coming) {
        self.lists.prefetch(slot);
        self.hits.prefetch(slot);
    }
}
