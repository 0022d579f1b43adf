//! ARC (Megiddo and Modha, FAST 2003), with its lists measured by size.

use crate::policy::collections::ghosts::{Ghost, Ghosts};
use crate::policy::collections::lists::Lists;
use crate::policy::{
    Hit, NextVictims, Policy, Prefetch, PrefetchHint, Removal, Residents, Slot, Spec, Write, min_residency,
};

pub const SPEC: Spec = Spec::new("arc", "adaptive balance of recency and frequency", |setup| {
    setup.per_shard(|_| AdaptiveReplacement::default())
});

/// Requested once: the paper's T1, and B1 among the ghosts.
const RECENT: usize = 0;
/// Requested again: T2 and B2.
const FREQUENT: usize = 1;

#[derive(Default)]
pub struct AdaptiveReplacement {
    items: Lists<2>,
    ghosts: Ghosts<2>,
    /// The size that `RECENT` should have: the paper's p.
    target: f64,
}

impl AdaptiveReplacement {
    fn list_over_target(&self) -> usize {
        if self.items.size(RECENT) as f64 > self.target { RECENT } else { FREQUENT }
    }

    /// Grows the target of the list that evicted `ghost` too soon.
    fn adapt(&mut self, ghost: Ghost<()>, capacity: u64) {
        let own = self.ghosts.size(ghost.list) + u64::from(ghost.size);
        let other = self.ghosts.size(1 - ghost.list);
        let step = f64::from(ghost.size) * (other as f64 / own.max(1) as f64).max(1.0);
        let target = if ghost.list == RECENT { self.target + step } else { self.target - step };
        self.target = target.clamp(0.0, capacity as f64);
    }

    /// Runs after the new key is looked up, so that making room for it cannot drop its own ghost.
    fn trim_ghosts(&mut self, capacity: u64) {
        let span = |arc: &Self, list| arc.items.size(list) + arc.ghosts.size(list);
        while span(self, RECENT) > capacity && self.ghosts.pop_oldest(RECENT).is_some() {}
        while span(self, RECENT) + span(self, FREQUENT) > capacity.saturating_mul(2)
            && self.ghosts.pop_oldest(FREQUENT).is_some()
        {}
    }
}

impl Policy for AdaptiveReplacement {
    fn hit(&mut self, slot: Slot, hit: Hit, _: &dyn Residents) {
        self.items.move_to(slot, FREQUENT, hit.size);
    }

    fn insert(&mut self, write: &Write, residents: &dyn Residents) {
        let list = match self.ghosts.take(write.hash) {
            Some(ghost) if write.fills_miss => {
                self.adapt(ghost, residents.capacity());
                FREQUENT
            }
            Some(ghost) => ghost.list,
            None => RECENT,
        };
        self.items.push(list, write.size);
        self.trim_ghosts(residents.capacity());
    }

    fn adopt(&mut self, write: &Write, saved_state: Option<u64>, _: &dyn Residents) {
        self.items.push(if saved_state == Some(FREQUENT as u64) { FREQUENT } else { RECENT }, write.size);
    }

    fn saved_state(&self, slot: Slot) -> u64 {
        self.items.list_of(slot) as u64
    }

    fn overwrite(&mut self, slot: Slot, write: &Write, residents: &dyn Residents) {
        self.items.renew(slot, residents.size(slot), write.size);
    }

    fn resize(&mut self, slot: Slot, size: u32, residents: &dyn Residents) {
        self.items.resize(slot, residents.size(slot), size);
    }

    fn victim(&mut self, residents: &dyn Residents) -> Slot {
        let wanted = self.list_over_target();
        self.items.oldest_past_residency(wanted, 1 - wanted, min_residency(residents.count()))
    }

    fn remove(&mut self, slot: Slot, why: Removal, residents: &dyn Residents) {
        let size = residents.size(slot);
        let list = self.items.swap_remove(slot, size);
        if why == Removal::Evicted {
            // A ghost of no size would never be trimmed.
            self.ghosts.push(residents.hash(slot), Ghost { list, size: size.max(1), payload: () });
        }
    }

    fn memory(&self) -> usize {
        self.items.memory() + self.ghosts.memory()
    }
}

impl Prefetch for AdaptiveReplacement {
    fn prefetch_item(&self, PrefetchHint { slot, .. }: PrefetchHint) {
        self.items.prefetch(slot);
    }

    fn prefetch_item_links(&self, PrefetchHint { slot, .. }: PrefetchHint) {
        self.items.prefetch_neighbours(slot);
    }

    fn prefetch_ghost(&self, hash: u64) {
        self.ghosts.prefetch(hash);
    }

    fn prefetch_ghost_links(&self, hash: u64) {
        self.ghosts.prefetch_entry(hash);
    }

    fn next_victims(&self) -> Option<NextVictims> {
        self.items.next_victims(self.list_over_target())
    }
}
