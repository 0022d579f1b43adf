//! Greedy-Dual-Size-Frequency (Cherkasova, 1998): evicts the lowest priority. A request sets `priority =
//! floor + requests / size`, where the floor (the paper's L) is the last victim's priority.

use crate::memory::PagedVec;
use crate::policy::collections::heaps::Heaps;
use crate::policy::{
    Hit, Objective, Policy, Prefetch, PrefetchHint, Removal, Residents, Slot, Spec, Write, min_residency,
};

pub const SPEC: Spec = Spec::new("gdsf", "fewest reads for its size, with ageing", |setup| {
    let objective = setup.settings.objective;
    setup.per_shard(move |_| Gdsf::new(objective))
});

const RANKED: usize = 0;
/// New items spend their minimum residency here, in FIFO order.
const FRESH: usize = 1;
/// Priorities are in fixed point, and this is one request for one byte.
const ONE: u64 = 1 << 40;

pub struct Gdsf {
    heaps: Heaps<2>,
    requests: PagedVec<u16>,
    /// The priority of the last victim. It wraps.
    floor: u64,
    /// The sum of the sizes in `FRESH`.
    fresh_size: u64,
    objective: Objective,
}

impl Gdsf {
    pub fn new(objective: Objective) -> Self {
        Self { heaps: Heaps::default(), requests: PagedVec::default(), floor: 0, fresh_size: 0, objective }
    }

    fn rank(&mut self, slot: Slot, size: u32) {
        let each = if self.objective.is_per_byte() { ONE / u64::from(size.max(1)) } else { ONE };
        self.heaps.move_to(slot, RANKED, self.floor.wrapping_add(u64::from(self.requests[slot]) * each));
    }

    /// Ranks the items whose minimum residency is over. `residents` does not yet know the size of
    /// `written`. Residency is also bounded in bytes, or large writes would displace the small items that
    /// GDSF favours.
    fn release_fresh(&mut self, written: Slot, write: &Write, residents: &dyn Residents) {
        self.fresh_size += u64::from(write.size);
        while let Some((slot, _)) = self.heaps.first(FRESH) {
            let size = if slot == written { write.size } else { residents.size(slot) };
            let later_size = self.fresh_size - u64::from(size);
            if self.heaps.len(FRESH) <= min_residency(self.requests.len())
                && later_size as usize <= min_residency(residents.used() as usize)
            {
                break;
            }
            self.fresh_size = later_size;
            self.rank(slot, size);
        }
    }

    fn leave_fresh(&mut self, slot: Slot, residents: &dyn Residents) {
        if self.heaps.heap_of(slot) == FRESH {
            self.fresh_size -= u64::from(residents.size(slot));
        }
    }
}

impl Policy for Gdsf {
    fn hit(&mut self, slot: Slot, hit: Hit, _: &dyn Residents) {
        self.requests[slot] = self.requests[slot].saturating_add(1);
        if self.heaps.heap_of(slot) == RANKED {
            self.rank(slot, hit.size);
        }
    }

    fn insert(&mut self, write: &Write, residents: &dyn Residents) {
        self.requests.push(1);
        self.heaps.push(FRESH, 0);
        self.release_fresh(residents.count(), write, residents);
    }

    fn overwrite(&mut self, slot: Slot, write: &Write, residents: &dyn Residents) {
        self.leave_fresh(slot, residents);
        self.heaps.move_to(slot, FRESH, 0);
        self.release_fresh(slot, write, residents);
    }

    fn resize(&mut self, slot: Slot, size: u32, residents: &dyn Residents) {
        if self.heaps.heap_of(slot) == FRESH {
            self.fresh_size = self.fresh_size + u64::from(size) - u64::from(residents.size(slot));
        } else {
            self.rank(slot, size);
        }
    }

    fn victim(&mut self, _: &dyn Residents) -> Slot {
        let Some((slot, priority)) = self.heaps.first(RANKED) else {
            return self.heaps.first(FRESH).expect("there is an item to evict").0;
        };
        self.floor = priority;
        slot
    }

    fn remove(&mut self, slot: Slot, _: Removal, residents: &dyn Residents) {
        self.leave_fresh(slot, residents);
        self.heaps.swap_remove(slot);
        self.requests.swap_remove(slot);
    }

    fn memory(&self) -> usize {
        self.heaps.memory() + self.requests.memory()
    }
}

impl Prefetch for Gdsf {
    fn prefetch_item(&self, PrefetchHint { slot, .. }: PrefetchHint) {
        self.heaps.prefetch(slot);
        self.requests.prefetch(slot);
    }
}

#[cfg(test)]
mod tests {
    use crate::policy::tests::{cache, key};

    #[test]
    fn the_rising_floor_overtakes_a_key_that_is_no_longer_read() {
        let outlasts = |newcomers| {
            let mut cache = cache("gdsf", 10);
            for number in std::iter::repeat_n(0, 5).chain(1..newcomers) {
                cache.request(key(number), 1);
            }
            cache.contains(key(0))
        };
        assert!(outlasts(35) && !outlasts(55));
    }
}
