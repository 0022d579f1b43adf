//! Invariants that hold between any two operations, for the tests and the fuzzers.

use super::Store;
use crate::policy::{Residents, eviction_order};

impl Store {
    /// Panics unless index, arena and slots agree.
    pub fn check(&self) {
        for (number, shard) in self.shards.each().enumerate() {
            let items = &shard.items;
            let mut used = 0;
            for found in (0..items.count()).map(|slot| items.at(slot)) {
                let bytes = items.arena.key(found.location);
                let key = self.key(&bytes);
                assert_eq!(
                    (self.shard_of(key.hash), items.find(key).map(|found| found.slot)),
                    (number, Some(found.slot))
                );
                used += items.arena.size(found.location);
            }
            let chunks = items
                .arena
                .sizes()
                .fold((0, 0), |(chunks, bytes), (_, size, count)| (chunks + count, bytes + size * count));
            assert_eq!((chunks, items.arena.used()), ((items.count(), used), used));
        }
    }

    /// Empties the store, and panics unless its policy can name each item as a victim.
    pub fn check_policy(&self) {
        for mut shard in self.shards.each() {
            let (items, policy) = shard.take_contents();
            eviction_order(policy, &items);
        }
    }
}
