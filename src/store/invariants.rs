//! Invariants that hold between any two operations, for the tests and the fuzzers.

use super::Store;
use super::compress::Savings;
use super::items::backlog::Queue;
use super::items::header::Form;
use crate::policy::{Residents, eviction_order};

impl Store {
    /// Panics unless index, arena and slots agree.
    pub fn check(&self) {
        for (number, shard) in self.shards.each().enumerate() {
            let items = &shard.items;
            let (mut used, mut savings, mut stubs) = (0, Savings::default(), (0, 0));
            for found in (0..items.count()).map(|slot| items.at(slot)) {
                let bytes = items.arena.key(found.location);
                let key = self.key(&bytes);
                assert_eq!(
                    (self.shard_of(key.hash), items.find(key).map(|found| found.slot)),
                    (number, Some(found.slot))
                );
                used += items.arena.size(found.location);
                if found.header.form.is_compressed() {
                    let plain_bytes = items.value_len(&found);
                    assert!(
                        items
                            .value(&found)
                            .is_none_or(|value| value.into_plain().value().len() == plain_bytes)
                    );
                    savings += Savings { items: 1, plain_bytes, stored_bytes: items.stored_len(&found) };
                }
                if let Some(stub) = items.stub(&found) {
                    stubs = (stubs.0 + 1, stubs.1 + u64::from(stub.extent.value_len));
                }
            }
            assert_eq!(
                (savings, stubs),
                (items.dictionaries.savings, (items.stubs.count, items.stubs.bytes))
            );
            for queue in [Queue::Small, Queue::Large] {
                let slots = (0..items.count()).filter(|&slot| items.backlog.contains(queue, slot));
                assert!(slots.clone().all(|slot| items.at(slot).header.form == Form::Plain));
                assert!(!slots.clone().any(|slot| items.backlog.contains(Queue::Review, slot)));
                assert_eq!(
                    (slots.clone().count(), slots.map(|slot| items.memory_of(slot) as usize).sum()),
                    (items.backlog.count(queue), items.backlog.bytes(queue))
                );
            }
            shard.check_movable();
            let chunks = items
                .arena
                .sizes()
                .fold((0, 0), |(chunks, bytes), (_, size, count)| (chunks + count, bytes + size * count));
            assert_eq!((chunks, items.arena.used()), ((items.count(), used), used));
        }
    }

    /// Panics if a write has left its overdraft unpaid. It is quick enough to follow every request.
    #[cfg(test)]
    pub fn check_settled(&self) {
        assert!(self.shards.each().all(|shard| shard.allowance.overdrawn == 0), "a write was not settled");
    }

    /// Empties the store, and panics unless its policy can name each item as a victim.
    pub fn check_policy(&self) {
        for mut shard in self.shards.each() {
            let (items, policy) = shard.take_contents();
            eviction_order(policy, &items);
        }
    }
}
