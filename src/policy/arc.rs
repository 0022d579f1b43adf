//! ARC (Megiddo and Modha, FAST 2003), with its lists measured by size.

use super::ghosts::{Ghost, Ghosts};
use super::lists::Lists;
use super::{Coming, Hit, Policy, Removal, Residents, RunnersUp, Slot, Write, minimum_stay};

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

    /// Gives more room to the list that let `ghost` go too soon.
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

    fn adopt(&mut self, write: &Write, memento: Option<u64>, _: &dyn Residents) {
        self.items.push(if memento == Some(FREQUENT as u64) { FREQUENT } else { RECENT }, write.size);
    }

    fn memento(&self, slot: Slot) -> u64 {
        self.items.list_of(slot) as u64
    }

    fn overwrite(&mut self, slot: Slot, write: &Write, residents: &dyn Residents) {
        self.items.renew(slot, residents.size(slot), write.size);
    }

    fn victim(&mut self, residents: &dyn Residents) -> Slot {
        let wanted = self.list_over_target();
        self.items.oldest_past_stay(wanted, 1 - wanted, minimum_stay(residents.count()))
    }

    fn runners_up(&self) -> Option<RunnersUp> {
        self.items.runners_up(self.list_over_target())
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

    fn prefetch_further(&self, Coming { slot, .. }: Coming) {
        self.items.prefetch_neighbours(slot);
    }

    fn prefetch_absent(&self, hash: u64) {
        self.ghosts.prefetch(hash);
    }

    fn prefetch_absent_further(&self, hash: u64) {
        self.ghosts.prefetch_entry(hash);
    }

    fn prefetch(&self, Coming { slot, .. }: Coming) {
        self.items.prefetch(slot);
    }
}
