//! Lets the cache misses of several lookups, or of several evictions, overlap.

use arrayvec::ArrayVec;

use super::shard::Shard;
use super::{Client, KeyHash};
use crate::memory::Prefetches;
use crate::policy::{Residents, Slot};

impl Client<'_> {
    /// A lookup is three cache misses, each waiting for the last. Taking a batch through them one
    /// step at a time lets the misses of different keys overlap.
    #[inline]
    pub fn prefetch(&mut self, keys: impl Iterator<Item = KeyHash>) {
        let store = self.store();
        let mut lookups: ArrayVec<_, { Client::BATCH }> =
            keys.map(|KeyHash(hash)| (store.shard_of(hash), hash, None)).collect();
        Prefetches::of(|soon| {
            for &(shard, hash, _) in &lookups {
                self.locks.shard(shard).prefetch_key(hash, soon);
            }
        });
        Prefetches::of(|soon| {
            for (shard, hash, slot) in &mut lookups {
                *slot = self.locks.shard(*shard).prefetch_slot(*hash, soon);
            }
        });
        Prefetches::of(|soon| {
            for &(shard, _, slot) in &lookups {
                if let Some(slot) = slot {
                    self.locks.shard(shard).prefetch_item(slot, soon);
                }
            }
        });
    }
}

impl Shard {
    /// An eviction goes from the slot to the item, and from its key to the index and the policy.
    pub(super) fn prefetch_victims(&self, slots: &[Slot]) {
        Prefetches::of(|soon| slots.iter().for_each(|&slot| self.items.prefetch_location(slot, soon)));
        Prefetches::of(|soon| slots.iter().for_each(|&slot| self.items.prefetch_item(slot, soon)));
        Prefetches::of(|soon| {
            for hash in slots.iter().map(|&slot| self.items.hash(slot)) {
                self.items.prefetch_bucket(hash, soon);
                self.policy.prefetch_absent(hash, soon);
            }
        });
    }

    #[inline(always)]
    fn prefetch_key(&self, hash: u64, soon: &mut Prefetches) {
        self.items.prefetch_bucket(hash, soon);
        self.policy.prefetch_key(hash, soon);
    }

    #[inline(always)]
    fn prefetch_item(&self, slot: Slot, soon: &mut Prefetches) {
        self.items.prefetch_item(slot, soon);
        self.policy.prefetch_further(slot, soon);
    }

    #[inline(always)]
    fn prefetch_slot(&self, hash: u64, soon: &mut Prefetches) -> Option<Slot> {
        let slot = self.items.prefetch_slot(hash, soon);
        match slot {
            Some(slot) => self.policy.prefetch(slot, soon),
            None => self.policy.prefetch_absent(hash, soon),
        }
        slot
    }
}
