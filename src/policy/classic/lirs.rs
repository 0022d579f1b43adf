//! LIRS (Jiang and Zhang, SIGMETRICS 2002): keeps the items with the lowest inter-reference recency.
//!
//! The paper's stack holds what was requested since the oldest LIR item was. Comparing times tells
//! the same, and needs no pruning.

use crate::memory::PagedVec;
use crate::policy::collections::ghosts::{Ghost, Ghosts};
use crate::policy::collections::lists::Lists;
use crate::policy::{
    Hit, Policy, Prefetch, PrefetchHint, Removal, Residents, Slot, Spec, Write, min_residency,
};

pub const SPEC: Spec =
    Spec::new("lirs", "longest gap between its last two reads", |setup| setup.per_shard(|_| Lirs::default()));

const LIR: usize = 0;
const HIR: usize = 1;

#[derive(Default)]
pub struct Lirs {
    lists: Lists<2>,
    requested: PagedVec<u32>,
    /// Evicted keys that were in the stack, each with the time of its last request.
    ghosts: Ghosts<1, u32>,
    /// Counts requests, and wraps.
    clock: u32,
}

/// An item larger than this never becomes LIR. It is stored only because every write is.
fn hir_share(capacity: u64) -> u64 {
    (capacity / 100).max(1)
}

fn lir_share(capacity: u64) -> u64 {
    capacity.saturating_sub(hir_share(capacity))
}

impl Lirs {
    fn tick(&mut self) -> u32 {
        self.clock = self.clock.wrapping_add(1);
        self.clock
    }

    fn is_in_stack(&self, requested: u32) -> bool {
        let age = |time: u32| self.clock.wrapping_sub(time);
        self.lists.oldest(LIR).is_none_or(|bottom| age(requested) <= age(self.requested[bottom]))
    }

    fn make_room_among_lir(&mut self, size: u32, residents: &dyn Residents) {
        while self.lists.size(LIR) + u64::from(size) > lir_share(residents.capacity())
            && let Some(bottom) = self.lists.oldest(LIR)
        {
            self.lists.move_to(bottom, HIR, residents.size(bottom));
        }
    }
}

impl Policy for Lirs {
    fn hit(&mut self, slot: Slot, hit: Hit, residents: &dyn Residents) {
        let is_lir =
            self.is_in_stack(self.requested[slot]) && u64::from(hit.size) <= hir_share(residents.capacity());
        if is_lir && self.lists.list_of(slot) == HIR {
            self.make_room_among_lir(hit.size, residents);
        }
        self.lists.move_to(slot, if is_lir { LIR } else { HIR }, hit.size);
        self.requested[slot] = self.tick();
    }

    fn insert(&mut self, write: &Write, residents: &dyn Residents) {
        let is_small = u64::from(write.size) <= hir_share(residents.capacity());
        let ghost = self.ghosts.take(write.hash).filter(|_| write.fills_miss && is_small);
        let has_returned = ghost.is_some_and(|ghost| self.is_in_stack(ghost.payload));
        if has_returned {
            self.make_room_among_lir(write.size, residents);
        }
        let fits = self.lists.size(LIR) + u64::from(write.size) <= lir_share(residents.capacity());
        self.lists.push(if fits && is_small { LIR } else { HIR }, write.size);
        let now = self.tick();
        self.requested.push(now);
        while self.ghosts.size(0) > residents.capacity() {
            self.ghosts.pop_oldest(0);
        }
    }

    fn overwrite(&mut self, slot: Slot, write: &Write, residents: &dyn Residents) {
        self.lists.renew(slot, residents.size(slot), write.size);
        if self.lists.list_of(slot) == LIR {
            self.requested[slot] = self.tick();
        }
    }

    fn resize(&mut self, slot: Slot, size: u32, residents: &dyn Residents) {
        self.lists.resize(slot, residents.size(slot), size);
    }

    fn victim(&mut self, residents: &dyn Residents) -> Slot {
        // Measured in bytes: a residency counted in large items could exceed the whole queue.
        let has_min_residency = self.lists.size(HIR) > min_residency(residents.used() as usize) as u64;
        self.lists.oldest(if has_min_residency { HIR } else { LIR }).expect("there is an item to evict")
    }

    fn remove(&mut self, slot: Slot, why: Removal, residents: &dyn Residents) {
        let (size, requested) = (residents.size(slot), self.requested[slot]);
        if why == Removal::Evicted && self.is_in_stack(requested) {
            self.ghosts.push(residents.hash(slot), Ghost { list: 0, size: size.max(1), payload: requested });
        }
        self.lists.swap_remove(slot, size);
        self.requested.swap_remove(slot);
    }

    fn memory(&self) -> usize {
        self.lists.memory() + self.requested.memory() + self.ghosts.memory()
    }
}

impl Prefetch for Lirs {
    fn prefetch_item(&self, PrefetchHint { slot, .. }: PrefetchHint) {
        self.lists.prefetch(slot);
        self.requested.prefetch(slot);
    }

    fn prefetch_item_links(&self, PrefetchHint { slot, .. }: PrefetchHint) {
        self.lists.prefetch_neighbours(slot);
    }
}
