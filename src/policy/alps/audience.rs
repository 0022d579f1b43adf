//! Which experts hear of a hit. In a large cache each costs three cache misses, so those that are
//! standing by hear of a sample.

use std::ops::Range;

use super::experts::COUNT;
use crate::policy::Slot;

/// Up to this many items, every expert hears of every hit.
const SMALL_CACHE: usize = 1 << 17;
const ONE_HIT_IN: usize = 4;
/// Hits between two draws of the slots that are sampled.
const SPELL: u32 = 256;

pub struct Audience {
    shards: usize,
    random: fastrand::Rng,
    hits_left: u32,
    /// For the slots that are not sampled.
    usual: Range<usize>,
    sampled: usize,
}

impl Audience {
    pub fn new(shards: usize, seed: u64) -> Self {
        Self { shards, random: fastrand::Rng::with_seed(seed), hits_left: SPELL, usual: 0..COUNT, sampled: 0 }
    }

    /// It goes by the slot, so that a prefetch can tell ahead.
    #[inline]
    pub fn of(&self, slot: Slot) -> Range<usize> {
        if slot % ONE_HIT_IN == self.sampled { 0..COUNT } else { self.usual.clone() }
    }

    /// Returns whether the spell is over.
    #[inline]
    pub fn count_hit(&mut self) -> bool {
        self.hits_left -= 1;
        self.hits_left == 0
    }

    pub fn next_spell(&mut self, chosen: usize, shard_items: usize) {
        self.usual = if shard_items * self.shards > SMALL_CACHE { chosen..chosen + 1 } else { 0..COUNT };
        (self.hits_left, self.sampled) = (SPELL, self.random.usize(..ONE_HIT_IN));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_large_cache_spares_those_standing_by_and_it_favours_no_slot() {
        let heard = |shard_items, slot| {
            let (mut audience, mut heard) = (Audience::new(4, 1), [0; COUNT]);
            for _ in 0..4000 {
                audience.next_spell(2, shard_items);
                audience.of(slot).for_each(|expert| heard[expert] += 1);
            }
            heard
        };
        assert_eq!(heard(SMALL_CACHE / 4, 0), [4000; COUNT]);
        for slot in 0..8 {
            let [first, second, chosen, fourth, fifth] = heard(SMALL_CACHE / 4 + 1, slot);
            assert_eq!((chosen, [second, fourth, fifth]), (4000, [first; 3]));
            assert!((900..1100).contains(&first), "{first}");
        }
    }
}
