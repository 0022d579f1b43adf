//! Which values move to flash, are dropped instead, or come back.
//!
//! An item is judged by its rank among a random sample of a tier's items, so no threshold depends on the traffic.

use arrayvec::ArrayVec;

use crate::policy::collections::sparse_clock::SparseClock;
use crate::policy::{Policy, Residents, Slot};

const SAMPLES: usize = 64;

/// A search of the queue gives up after this many items.
const MAX_SECOND_CHANCES: usize = 8;

/// Shares of a tier's items that an item must outrank. The first two trade misses against writes.
const MIN_DEMOTION_RANK: f32 = 0.43;
const MIN_REWRITE_RANK: f32 = 0.42;
const MIN_RANK_TO_STAY: f32 = 0.3;
const MIN_PROMOTION_RANK: f32 = 0.8;

/// Only one read in this many can bring a value back. Its record is then dead, and it will be written again, so it
/// should be one that is read often.
const READS_PER_PROMOTION: u32 = 64;

/// A write to a flash tier that is full.
#[derive(Clone, Copy)]
pub enum Transfer {
    /// From memory. `scarcity` is from 0 to 1, as the limit on writes is used up.
    Demotion { scarcity: f32 },
    /// From a segment that is being reclaimed.
    Rewrite,
}

impl Transfer {
    /// The share of the items on flash that an item must outrank.
    fn min_rank(self) -> f32 {
        match self {
            Self::Demotion { scarcity } => MIN_DEMOTION_RANK + (0.95 - MIN_DEMOTION_RANK) * scarcity,
            Self::Rewrite => MIN_REWRITE_RANK,
        }
    }
}

/// The densities of the items that were drawn last.
#[derive(Default)]
struct Sample {
    densities: ArrayVec<f32, SAMPLES>,
    next: usize,
}

impl Sample {
    fn add(&mut self, density: f32) {
        if self.densities.try_push(density).is_err() {
            self.densities[self.next] = density;
            self.next = (self.next + 1) % SAMPLES;
        }
    }

    /// The share that is below `density`, with ties as halves.
    fn rank(&self, density: f32) -> f32 {
        let halves =
            self.densities.iter().map(|&other| u32::from(other < density) + u32::from(other <= density));
        (halves.sum::<u32>() + 1) as f32 / (2 * self.densities.len() + 1) as f32
    }
}

/// One shard's state.
pub struct Placement {
    /// The items whose values are in memory, and large enough to move.
    pub movable: SparseClock,
    in_memory: Sample,
    on_flash: Sample,
    random: fastrand::Rng,
}

impl Default for Placement {
    fn default() -> Self {
        let (movable, in_memory, on_flash) = Default::default();
        Self { movable, in_memory, on_flash, random: fastrand::Rng::with_seed(0) }
    }
}

impl Placement {
    /// The next value to leave memory: one that was not used lately, unless the forecast ranks it high.
    pub fn next_demotion(&mut self, policy: &mut dyn Policy) -> Option<Slot> {
        for _ in 0..MAX_SECOND_CHANCES {
            let slot = self.movable.oldest()?;
            if self.rank_in_memory(slot, policy).is_none_or(|rank| rank < MIN_RANK_TO_STAY) {
                break;
            }
            self.movable.mark_used(slot);
        }
        self.movable.oldest()
    }

    /// The value to evict when none can be written: the least promising of the oldest few, but state only in LRU order.
    pub fn next_victim(&mut self, policy: &mut dyn Policy) -> Option<Slot> {
        let oldest = self.movable.oldest_first().take(MAX_SECOND_CHANCES);
        let outlooks = oldest.map_while(|slot| Some((policy.outlook(slot)?, slot)));
        let unprotected = outlooks.filter(|(outlook, _)| !outlook.is_protected);
        let lowest = unprotected.min_by(|(one, _), (other, _)| one.density.total_cmp(&other.density));
        lowest.map(|(_, slot)| slot).or_else(|| self.movable.oldest())
    }

    /// Whether the item's value is worth a write. A policy without a forecast picks its own victims.
    pub fn admits(
        &mut self,
        slot: Slot,
        transfer: Transfer,
        policy: &mut dyn Policy,
        residents: &dyn Residents,
    ) -> bool {
        let Some(outlook) = policy.outlook(slot).filter(|outlook| !outlook.is_protected) else { return true };
        if matches!(transfer, Transfer::Rewrite) && !outlook.expects_reads {
            return false;
        }
        let draws = std::iter::repeat_with(|| self.random.usize(..residents.count()));
        if let Some(drawn) = draws.take(8).find(|&slot| residents.is_on_flash(slot))
            && let Some(other) = policy.outlook(drawn)
        {
            self.on_flash.add(other.lasting_density);
        }
        self.on_flash.rank(outlook.lasting_density) >= transfer.min_rank()
    }

    /// Whether a value that was just read from flash should return to memory.
    pub fn promotes(&mut self, slot: Slot, policy: &mut dyn Policy) -> bool {
        self.random.u32(..READS_PER_PROMOTION) == 0
            && self.rank_in_memory(slot, policy).is_none_or(|rank| rank >= MIN_PROMOTION_RANK)
    }

    fn rank_in_memory(&mut self, slot: Slot, policy: &mut dyn Policy) -> Option<f32> {
        let outlook = policy.outlook(slot)?;
        if self.movable.len() > 0 {
            let drawn = self.movable.member(self.random.usize(..self.movable.len()));
            self.in_memory.add(policy.outlook(drawn)?.density);
        }
        Some(self.in_memory.rank(outlook.density))
    }
}
