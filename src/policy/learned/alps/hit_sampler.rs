//! Chooses the experts that a hit updates. In a large cache each update costs three CPU cache misses, so
//! standby experts see only a sample of the hits.

use std::ops::Range;

use super::experts::COUNT;
use crate::policy::Slot;

/// Up to this many items, every hit updates every expert.
const SMALL_CACHE: usize = 1 << 17;
const SAMPLE_ONE_IN: usize = 4;
/// Hits between changes of the sampled slots.
const RESAMPLE_INTERVAL: u32 = 256;

pub struct HitSampler {
    shards: usize,
    random: fastrand::Rng,
    hits_left: u32,
    /// For the slots that are not sampled.
    default_experts: Range<usize>,
    sampled: usize,
}

impl HitSampler {
    pub fn new(shards: usize, seed: u64) -> Self {
        Self {
            shards,
            random: fastrand::Rng::with_seed(seed),
            hits_left: RESAMPLE_INTERVAL,
            default_experts: 0..COUNT,
            sampled: 0,
        }
    }

    /// Depends only on the slot, so that prefetching can use it too.
    #[inline]
    pub fn experts_for(&self, slot: Slot) -> Range<usize> {
        if slot % SAMPLE_ONE_IN == self.sampled { 0..COUNT } else { self.default_experts.clone() }
    }

    /// Returns whether it is time to resample.
    #[inline]
    pub fn count_hit(&mut self) -> bool {
        self.hits_left -= 1;
        self.hits_left == 0
    }

    pub fn resample(&mut self, chosen: usize, shard_items: usize) {
        self.default_experts =
            if shard_items * self.shards > SMALL_CACHE { chosen..chosen + 1 } else { 0..COUNT };
        (self.hits_left, self.sampled) = (RESAMPLE_INTERVAL, self.random.usize(..SAMPLE_ONE_IN));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_large_cache_samples_hits_for_standby_experts_and_it_favours_no_slot() {
        let updates = |shard_items, slot| {
            let (mut hit_sampler, mut updates) = (HitSampler::new(4, 1), [0; COUNT]);
            for _ in 0..4000 {
                hit_sampler.resample(2, shard_items);
                hit_sampler.experts_for(slot).for_each(|expert| updates[expert] += 1);
            }
            updates
        };
        assert_eq!(updates(SMALL_CACHE / 4, 0), [4000; COUNT]);
        for slot in 0..8 {
            let [first, second, chosen, fourth, fifth] = updates(SMALL_CACHE / 4 + 1, slot);
            assert_eq!((chosen, [second, fourth, fifth]), (4000, [first; 3]));
            assert!((900..1100).contains(&first), "{first}");
        }
    }
}
