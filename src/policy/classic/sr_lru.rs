//! SR-LRU (Rodriguez and others, FAST 2021): LRU that evicts only from a part of the cache, so a
//! scan passes through that part alone. Its size adapts.

use crate::memory::PagedVec;
use crate::policy::collections::ghosts::{Ghost, Ghosts};
use crate::policy::collections::lists::Lists;
use crate::policy::{
    Hit, Policy, Prefetch, PrefetchHint, Removal, Residents, Slot, Spec, Write, min_residency,
};

pub const SPEC: Spec =
    Spec::new("sr-lru", "LRU that resists scans", |setup| setup.per_shard(|_| SrLru::default()));

/// The paper's SR: new and demoted items.
const SCAN_RESISTANT: usize = 0;
/// The paper's R.
const REUSED: usize = 1;
/// Bounds one request's work after a large change of the target.
const MAX_DEMOTIONS: usize = 64;

/// Where an item came from. Only one in `SCAN_RESISTANT` has any but `SETTLED`.
const SETTLED: u8 = 0;
const NEW: u8 = 1;
const DEMOTED: u8 = 2;

pub struct SrLru {
    lists: Lists<2>,
    origins: PagedVec<u8>,
    /// Evicted keys, with their origins.
    history: Ghosts<1, u8>,
    /// The target size of `SCAN_RESISTANT`, as a fraction of the capacity.
    target: f64,
    demoted: u64,
    new_in_history: u64,
    has_evicted: bool,
}

impl Default for SrLru {
    fn default() -> Self {
        let (lists, origins, history) = Default::default();
        Self { lists, origins, history, target: 0.01, demoted: 0, new_in_history: 0, has_evicted: false }
    }
}

impl SrLru {
    /// The oldest of the reused items, if they are most of the cache.
    pub fn oldest_reused(&self) -> Option<Slot> {
        self.lists.oldest_if_larger(REUSED, SCAN_RESISTANT)
    }

    /// Moves the target by `max(1, other / own)` items.
    fn adapt(&mut self, direction: f64, own: u64, other: u64, size: u32, capacity: u64) {
        let item = (f64::from(size) / capacity as f64).min(0.5);
        let items = (other as f64 / own.max(1) as f64).round().max(1.0);
        self.target = (self.target + direction * items * item).clamp(item, 1.0 - item);
    }

    fn has_room_among_reused(&self, size: u32, capacity: u64) -> bool {
        (self.lists.size(REUSED) + u64::from(size)) as f64 <= (1.0 - self.target) * capacity as f64
    }

    fn make_room_among_reused(&mut self, size: u32, residents: &dyn Residents) {
        for _ in 0..MAX_DEMOTIONS {
            let is_full = !self.has_room_among_reused(size, residents.capacity());
            let Some(oldest) = self.lists.oldest(REUSED).filter(|_| is_full) else { return };
            self.lists.move_to(oldest, SCAN_RESISTANT, residents.size(oldest));
            self.origins[oldest] = DEMOTED;
            self.demoted += 1;
        }
    }

    fn forget(&mut self, ghost: Option<Ghost<u8>>) {
        self.new_in_history -= u64::from(ghost.is_some_and(|ghost| ghost.payload == NEW));
    }
}

impl Policy for SrLru {
    fn hit(&mut self, slot: Slot, hit: Hit, residents: &dyn Residents) {
        if std::mem::replace(&mut self.origins[slot], SETTLED) == DEMOTED {
            self.adapt(-1.0, self.demoted, self.new_in_history, hit.size, residents.capacity());
            self.demoted -= 1;
        }
        if self.lists.list_of(slot) == SCAN_RESISTANT {
            self.make_room_among_reused(hit.size, residents);
        }
        self.lists.move_to(slot, REUSED, hit.size);
    }

    fn insert(&mut self, write: &Write, residents: &dyn Residents) {
        let (ghost, capacity) = (self.history.take(write.hash), residents.capacity());
        self.forget(ghost);
        let returned = ghost.filter(|_| write.fills_miss);
        if returned.is_some_and(|ghost| ghost.payload == NEW) {
            self.adapt(1.0, self.new_in_history, self.demoted, write.size, capacity);
        }
        let is_reused =
            returned.is_some() || (!self.has_evicted && self.has_room_among_reused(write.size, capacity));
        self.make_room_among_reused(if is_reused { write.size } else { 0 }, residents);
        self.lists.push(if is_reused { REUSED } else { SCAN_RESISTANT }, write.size);
        self.origins.push(if is_reused { SETTLED } else { NEW });
        while self.history.size(0) > capacity {
            let oldest = self.history.pop_oldest(0);
            self.forget(oldest);
        }
    }

    fn overwrite(&mut self, slot: Slot, write: &Write, residents: &dyn Residents) {
        self.lists.renew(slot, residents.size(slot), write.size);
    }

    fn resize(&mut self, slot: Slot, size: u32, residents: &dyn Residents) {
        self.lists.resize(slot, residents.size(slot), size);
    }

    fn victim(&mut self, residents: &dyn Residents) -> Slot {
        self.lists.oldest_past_residency(SCAN_RESISTANT, REUSED, min_residency(residents.count()))
    }

    fn remove(&mut self, slot: Slot, why: Removal, residents: &dyn Residents) {
        let (size, origin) = (residents.size(slot), self.origins.swap_remove(slot));
        self.lists.swap_remove(slot, size);
        self.demoted -= u64::from(origin == DEMOTED);
        if why == Removal::Evicted {
            self.has_evicted = true;
            self.new_in_history += u64::from(origin == NEW);
            self.history.push(residents.hash(slot), Ghost { list: 0, size: size.max(1), payload: origin });
        }
    }

    fn memory(&self) -> usize {
        self.lists.memory() + self.origins.memory() + self.history.memory()
    }
}

impl Prefetch for SrLru {
    fn prefetch_item(&self, PrefetchHint { slot, .. }: PrefetchHint) {
        self.lists.prefetch(slot);
        self.origins.prefetch(slot);
    }

    fn prefetch_item_links(&self, PrefetchHint { slot, .. }: PrefetchHint) {
        self.lists.prefetch_neighbours(slot);
    }
}

#[cfg(test)]
mod tests {
    use crate::policy::tests::{cache, key};

    #[test]
    fn the_scan_resistant_part_grows_for_new_items_and_shrinks_for_demoted_ones() {
        let mut cache = cache("sr-lru", 1000);
        // How many of a scan's keys stay is the size of that part.
        let mut size_after = |keys: &mut dyn Iterator<Item = u64>, scan: u64| {
            keys.for_each(|number| _ = cache.request(key(number), 1));
            (scan..scan + 1000).for_each(|number| _ = cache.request(key(number), 1));
            (scan..scan + 1000).filter(|&number| cache.contains(key(number))).count()
        };
        let initial = size_after(&mut (0..1000), 1 << 40);
        // Each key returns once, 300 new keys later.
        let grown = size_after(&mut (2000..6000).flat_map(|number| [number, number - 300]), 2 << 40);
        let shrunk = size_after(&mut (0..20_000).map(|step| 10_000 + step % 950), 3 << 40);
        assert!(initial < 100 && grown > 250 && shrunk < 100, "{initial}, {grown}, {shrunk}");
    }
}
