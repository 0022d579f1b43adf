//! Hyperbolic caching (Blankstein, Sen and Freedman, ATC 2017): evicts the sampled item with the lowest
//! `requests / time in cache`, divided by its size unless the objective is bytes.

use bytemuck::{Pod, Zeroable};

use crate::memory::PagedVec;
use crate::policy::{
    Hit, Objective, Policy, Prefetch, PrefetchHint, Removal, Residents, Slot, Spec, Write, min_residency,
};

pub const SPEC: Spec = Spec::new("hyperbolic", "fewest reads for its time in the cache", |setup| {
    let objective = setup.settings.objective;
    setup.per_shard(move |seed| Hyperbolic::new(seed, objective))
});

/// Candidates come in runs of adjacent slots, which share cache lines.
const RUNS: usize = 8;
const RUN_LENGTH: usize = 8;
/// Ages above this are halved, long before the clock wraps.
const OLD: u32 = 1 << 30;
/// `Record::written` wraps, so an old write looks new now and then: at most one time in sixteen.
const MAX_RESIDENCY_AFTER_WRITE: usize = 1 << 12;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Record {
    inserted: u32,
    /// The clock's low bits at the last write.
    written: u16,
    requests: u16,
}

impl Record {
    fn age(self, clock: u32) -> u32 {
        clock.wrapping_sub(self.inserted)
    }

    /// Halves age and requests, which keeps their ratio.
    fn halve(&mut self, clock: u32) {
        self.inserted = clock.wrapping_sub(self.age(clock) / 2);
        self.requests = self.requests.div_ceil(2);
    }
}

pub struct Hyperbolic {
    records: PagedVec<Record>,
    /// Counts inserts, and wraps.
    clock: u32,
    /// Scans for old records. It moves toward slot 0, as items do on removal, so it skips none.
    hand: Slot,
    random: fastrand::Rng,
    objective: Objective,
}

impl Hyperbolic {
    pub fn new(seed: u64, objective: Objective) -> Self {
        Self {
            records: PagedVec::default(),
            clock: 0,
            hand: 0,
            random: fastrand::Rng::with_seed(seed),
            objective,
        }
    }

    fn tick(&mut self) {
        self.clock = self.clock.wrapping_add(1);
        self.hand = self.hand.wrapping_sub(1).min(self.records.len() - 1);
        let record = &mut self.records[self.hand];
        if record.age(self.clock) > OLD {
            record.halve(self.clock);
        }
    }

    /// Time in the cache per request. Zero during the minimum residency after an overwrite, and negative
    /// during that after an insert.
    fn idleness(&self, slot: Slot, residency: usize) -> f32 {
        let record = self.records[slot];
        let since_write = (self.clock as u16).wrapping_sub(record.written);
        match record.age(self.clock) {
            age if age as usize <= residency => -1.0,
            _ if usize::from(since_write) <= residency.min(MAX_RESIDENCY_AFTER_WRITE) => 0.0,
            age => age as f32 / f32::from(record.requests),
        }
    }
}

impl Policy for Hyperbolic {
    fn hit(&mut self, slot: Slot, _: Hit, _: &dyn Residents) {
        let record = &mut self.records[slot];
        if record.requests == u16::MAX {
            record.halve(self.clock);
        }
        record.requests += 1;
    }

    fn insert(&mut self, _: &Write, _: &dyn Residents) {
        self.records.push(Record { inserted: self.clock, written: self.clock as u16, requests: 1 });
        self.tick();
    }

    fn overwrite(&mut self, slot: Slot, _: &Write, _: &dyn Residents) {
        self.records[slot].written = self.clock as u16;
    }

    fn victim(&mut self, residents: &dyn Residents) -> Slot {
        let count = self.records.len();
        let starts: [Slot; RUNS] = std::array::from_fn(|_| self.random.usize(..count));
        starts.iter().for_each(|&start| self.records.prefetch(start));
        let mut idlest = (f32::MIN, 0);
        for start in starts {
            for slot in (start..count).chain(0..start).take(RUN_LENGTH) {
                let mut idleness = self.idleness(slot, min_residency(count));
                if self.objective.is_per_byte() {
                    idleness *= residents.size(slot).max(1) as f32;
                }
                if idleness > idlest.0 {
                    idlest = (idleness, slot);
                }
            }
        }
        idlest.1
    }

    fn remove(&mut self, slot: Slot, _: Removal, _: &dyn Residents) {
        self.records.swap_remove(slot);
    }

    fn memory(&self) -> usize {
        self.records.memory()
    }
}

impl Prefetch for Hyperbolic {
    fn prefetch_item(&self, PrefetchHint { slot, .. }: PrefetchHint) {
        self.records.prefetch(slot);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::SimCache;
    use crate::policy::tests::key;

    #[test]
    fn the_clock_wraps_unnoticed() {
        let hits = |clock| {
            let mut cache =
                SimCache::new(Box::new(Hyperbolic { clock, ..Hyperbolic::new(0, Objective::Hits) }), 300);
            let mut random = fastrand::Rng::with_seed(1);
            (0..20_000).filter(|_| cache.request(key(random.u64(..40) * random.u64(..40)), 1)).count()
        };
        assert_eq!(hits(0), hits(u32::MAX - 1000));
    }

    #[test]
    fn an_old_record_is_made_younger_at_the_same_rate() {
        let mut policy = Hyperbolic { clock: 2 * OLD - 1, ..Hyperbolic::new(0, Objective::Hits) };
        policy.records.push(Record { inserted: 0, written: 1, requests: 8 });
        policy.tick();
        assert_eq!((policy.records[0].age(policy.clock), policy.records[0].requests), (OLD, 4));
    }
}
