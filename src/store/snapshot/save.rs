//! Writes the items from the least valuable to the most.

use std::io::Write;

use super::Learned;
use super::format::{Blocks, Head, NEVER, Summary};
use crate::memory::{Burst, PagedVec};
use crate::policy::{Residents, eviction_order};
use crate::store::items::Items;

/// Items whose cache misses overlap.
const PREFETCHED: usize = 8;
use crate::store::shard::Shard;
use crate::store::{Clock, Expiry, Seconds, Store};

const BLOCK: usize = 256 << 10;
/// Shards take turns, each with this part of its items, so that the order holds across them.
const TURNS: usize = 256;

/// What was one shard's.
struct Ranked {
    items: Items,
    order: Vec<u32>,
    mementos: PagedVec<u64>,
    flush_at: Expiry,
}

impl Ranked {
    fn take_from(shard: &mut Shard, now: Seconds) -> Self {
        shard.advance_to(now);
        let (items, policy) = shard.take_contents();
        let mut mementos = PagedVec::default();
        (0..items.count()).for_each(|slot| mementos.push(policy.memento(slot)));
        Self { order: eviction_order(policy, &items), items, mementos, flush_at: shard.flush_at }
    }

    fn bytes(&self) -> usize {
        let found = (0..self.items.count()).map(|slot| self.items.at(slot));
        found
            .map(|found| {
                usize::from(found.header.key_len) + self.items.arena.value(found.location, &found.header).0
            })
            .sum()
    }

    fn prefetch(&self, slots: &[u32]) {
        slots.iter().for_each(|&slot| {
            self.items.prefetch_location(slot as usize);
            self.mementos.prefetch(slot as usize);
        });
        slots.iter().for_each(|&slot| self.items.prefetch_page(slot as usize));
        let mut burst = Burst::default();
        slots.iter().for_each(|&slot| self.items.add_item_to(&mut burst, slot as usize));
        burst.send();
    }

    fn append(&self, slot: usize, block: &mut Vec<u8>) {
        let found = self.items.at(slot);
        let (header, (len, value)) = (found.header, self.items.arena.value(found.location, &found.header));
        // A flush that is still to come must take these items too.
        let seconds_left = found.expiry.min(self.flush_at).seconds_left(self.items.now).unwrap_or(NEVER);
        Head {
            key_len: header.key_len,
            marks: header.marks.bits(),
            value_len: len as u32,
            flags: header.flags,
            seconds_left,
            cas: header.cas,
            memento: self.mementos[slot],
        }
        .append_to(block);
        block.extend_from_slice(&self.items.arena.key(found.location));
        value.pieces().append_to(block);
    }
}

/// Leaves the store empty, and returns how many items it held.
pub fn save(store: &Store, now: Seconds, learned: Learned, file: impl Write) -> anyhow::Result<u64> {
    let shards: Vec<_> = store.shards.each().map(|mut shard| Ranked::take_from(&mut shard, now)).collect();
    let summary = Summary {
        saved_at: Clock::unix_now() - u64::from(store.clock.now().saturating_sub(now)),
        policy: learned.policy,
        last_cas: store.shards.each().map(|shard| shard.last_cas).fold(0, u64::max),
        items: shards.iter().map(|shard| shard.order.len() as u64).sum(),
        bytes: shards.iter().map(|shard| shard.bytes() as u64).sum(),
    };
    let (mut blocks, mut block) = (Blocks::create(file)?, Vec::new());
    blocks.write(&serde_json::to_vec(&summary)?)?;
    blocks.write(&learned.knowledge)?;
    for (turn, shard) in (0..TURNS).flat_map(|turn| shards.iter().map(move |shard| (turn, shard))) {
        let start = |turn| shard.order.len() * turn / TURNS;
        for slots in shard.order[start(turn)..start(turn + 1)].chunks(PREFETCHED) {
            shard.prefetch(slots);
            for &slot in slots {
                if block.len() >= BLOCK {
                    blocks.write(&block)?;
                    block.clear();
                }
                shard.append(slot as usize, &mut block);
            }
        }
    }
    if !block.is_empty() {
        blocks.write(&block)?;
    }
    Ok(summary.items)
}
