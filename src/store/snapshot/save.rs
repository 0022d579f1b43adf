//! Writes the items from the least valuable to the most.

use std::collections::BTreeMap;
use std::io::Write;

use super::SavedModel;
use super::format::{Blocks, ItemHeader, NEVER, Summary, append_dictionary};
use crate::memory::{PagedVec, PrefetchBatch, release_idle_pages};
use crate::policy::{Residents, eviction_order};
use crate::store::flash::SavedFlash;
use crate::store::items::Items;
use crate::store::shard::Shard;
use crate::store::{Clock, Expiry, Seconds, Store};

/// Items prefetched together.
const PREFETCH_BATCH: usize = 8;
const MAX_IDLE: usize = 4 << 20;
const BLOCK: usize = 256 << 10;
/// Shards are interleaved in this many rounds, so that the eviction order holds across them.
const ROUNDS: usize = 256;

/// One shard's items, in eviction order.
struct Ranked {
    items: Items,
    order: Vec<u32>,
    saved_states: PagedVec<u64>,
    flush_at: Expiry,
    /// Each slot's place in `order`, if items are freed as they are written.
    places: Vec<u32>,
}

impl Ranked {
    fn take_from(shard: &mut Shard, now: Seconds) -> Self {
        shard.advance_to(now);
        let (items, policy) = shard.take_contents();
        let mut saved_states = PagedVec::default();
        (0..items.count()).for_each(|slot| saved_states.push(policy.saved_state(slot)));
        Self {
            order: eviction_order(policy, &items),
            items,
            saved_states,
            flush_at: shard.flush_at,
            places: Vec::new(),
        }
    }

    /// Removes an item that has been written. The last slot takes its number.
    fn free(&mut self, slot: usize) {
        if self.places.is_empty() {
            self.places = vec![0; self.order.len()];
            self.order.iter().zip(0..).for_each(|(&slot, place)| self.places[slot as usize] = place);
        }
        self.items.swap_remove(slot);
        self.saved_states.swap_remove(slot);
        self.places.swap_remove(slot);
        if let Some(&place) = self.places.get(slot) {
            self.order[place as usize] = slot as u32;
        }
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
            self.saved_states.prefetch(slot as usize);
        });
        slots.iter().for_each(|&slot| self.items.prefetch_page(slot as usize));
        let mut batch = PrefetchBatch::default();
        slots.iter().for_each(|&slot| self.items.add_item_to_prefetch(&mut batch, slot as usize));
        batch.issue();
    }

    fn append(&self, slot: usize, block: &mut Vec<u8>) {
        let found = self.items.at(slot);
        let (header, (len, value)) = (found.header, self.items.arena.value(found.location, &found.header));
        // A pending delayed flush must still remove these items after the restart.
        let seconds_left = found.expiry.min(self.flush_at).seconds_left(self.items.now).unwrap_or(NEVER);
        ItemHeader {
            key_len: header.key_len,
            marks: header.marks.bits() | header.form.bits(),
            value_len: len as u32,
            flags: header.flags,
            seconds_left,
            cas: header.cas,
            saved_state: self.saved_states[slot],
        }
        .append_to(block);
        block.extend_from_slice(&self.items.arena.key(found.location));
        value.segments().append_to(block);
    }
}

/// Leaves the store empty, and returns how many items it held. `frees_early` returns memory to the system as the
/// file grows, which is slower.
pub fn save(
    store: &Store,
    now: Seconds,
    learned: SavedModel,
    flash: Option<SavedFlash>,
    frees_early: bool,
    file: impl Write,
) -> anyhow::Result<u64> {
    let mut shards: Vec<_> =
        store.shards.each().map(|mut shard| Ranked::take_from(&mut shard, now)).collect();
    let summary = Summary {
        saved_at: Clock::unix_now() - u64::from(store.clock.now().saturating_sub(now)),
        policy: learned.policy,
        flash,
        memory_limit: store.memory_limit() as u64,
        last_cas: store.shards.each().map(|shard| shard.last_cas).fold(0, u64::max),
        items: shards.iter().map(|shard| shard.order.len() as u64).sum(),
        bytes: shards.iter().map(|shard| shard.bytes() as u64).sum(),
    };
    let (mut blocks, mut block) = (Blocks::create(file)?, Vec::new());
    blocks.write(&serde_json::to_vec(&summary)?)?;
    blocks.write(&learned.model)?;
    // Templates are soon learned again, so a learner that does not respond costs no items.
    blocks.write(&store.families.runtime.export_model().unwrap_or_default())?;
    let in_use =
        shards.iter().flat_map(|shard| shard.items.dictionaries.in_use()).filter(|used| used.number > 0);
    let by_number: BTreeMap<_, _> = in_use.map(|dictionary| (dictionary.number, dictionary)).collect();
    by_number.into_values().for_each(|dictionary| append_dictionary(dictionary, &mut block));
    blocks.write(&std::mem::take(&mut block))?;
    for round in 0..ROUNDS {
        for shard in &mut shards {
            let [start, end] = [round, round + 1].map(|round| shard.order.len() * round / ROUNDS);
            for place in start..end {
                if (place - start) % PREFETCH_BATCH == 0 {
                    shard.prefetch(&shard.order[place..end.min(place + PREFETCH_BATCH)]);
                }
                if block.len() >= BLOCK {
                    blocks.write(&block)?;
                    block.clear();
                    while frees_early && release_idle_pages(MAX_IDLE) {}
                }
                let slot = shard.order[place] as usize;
                shard.append(slot, &mut block);
                if frees_early {
                    shard.free(slot);
                }
            }
        }
    }
    if !block.is_empty() {
        blocks.write(&block)?;
    }
    Ok(summary.items)
}
