//! Writes the items from the least valuable to the most.

use std::io::{self, Write};

use super::SavedModel;
use super::format::{Blocks, Summary, append_dictionaries, append_item};
use super::pool::Pool;
use crate::memory::{PagedVec, PrefetchBatch, release_idle_pages};
use crate::policy::{Policy, Residents, eviction_order};
use crate::store::flash::SavedFlash;
use crate::store::items::Items;
use crate::store::{Clock, Expiry, Seconds, Store};

/// Items prefetched together.
const PREFETCH_BATCH: usize = 8;
const MAX_IDLE: usize = 4 << 20;
const BLOCK: usize = 256 << 10;
/// Shards are interleaved in this many rounds, so that the eviction order holds across them.
const ROUNDS: usize = 256;
/// No part gets further ahead of another than this many rounds.
const MAX_LEAD: usize = 2;

pub struct SaveOptions {
    pub learned: SavedModel,
    pub flash: Option<SavedFlash>,
    /// Whether to return memory to the system as the file grows, which is slower.
    pub frees_early: bool,
    pub threads: usize,
}

#[cfg(test)]
impl From<&str> for SaveOptions {
    fn from(policy: &str) -> Self {
        let learned = SavedModel { policy: policy.into(), model: Vec::new() };
        Self { learned, flash: None, frees_early: false, threads: 1 }
    }
}

/// One shard's items, in eviction order.
struct Ranked {
    items: Items,
    order: Vec<u32>,
    /// How many have been written.
    written: usize,
    saved_states: PagedVec<u64>,
    flush_at: Expiry,
    /// Each slot's place in `order`, if items are freed as they are written.
    places: Vec<u32>,
}

impl Ranked {
    fn new((items, policy): (Items, Box<dyn Policy>), flush_at: Expiry) -> Self {
        let mut saved_states = PagedVec::default();
        (0..items.count()).for_each(|slot| saved_states.push(policy.saved_state(slot)));
        let order = eviction_order(policy, &items);
        Self { items, order, written: 0, saved_states, flush_at, places: Vec::new() }
    }

    /// Appends its items up to the end of the round, or until the block is full. Returns whether the round has ended.
    fn fill(&mut self, round: usize, frees_early: bool, block: &mut Vec<u8>) -> bool {
        let (start, end) = (self.written, self.order.len() * (round + 1) / ROUNDS);
        while self.written < end && block.len() < BLOCK {
            if (self.written - start).is_multiple_of(PREFETCH_BATCH) {
                self.prefetch(&self.order[self.written..end.min(self.written + PREFETCH_BATCH)]);
            }
            let slot = self.order[self.written] as usize;
            self.append(slot, block);
            if frees_early {
                self.free(slot);
            }
            self.written += 1;
        }
        self.written == end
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
        // A pending delayed flush must still remove these items after the restart.
        let seconds_left = found.expiry.min(self.flush_at).seconds_left(self.items.now);
        append_item(&self.items, &found, seconds_left, self.saved_states[slot], block);
    }
}

/// Some of the shards, which one thread at a time turns into blocks.
#[derive(Default)]
struct Part {
    shards: Vec<Ranked>,
    /// Of keys and values.
    bytes: usize,
    round: usize,
    /// The shard whose turn it is in the round.
    next: usize,
    block: Vec<u8>,
}

impl Part {
    fn take(&mut self, store: &Store, numbers: &[usize], now: Seconds) {
        for &number in numbers {
            let mut shard = store.shards.lock(number);
            shard.advance_to(now);
            let ranked = Ranked::new(shard.take_contents(), shard.flush_at);
            self.bytes += ranked.bytes();
            self.shards.push(ranked);
        }
    }

    fn fill_block(&mut self, end_round: usize, frees_early: bool) {
        while self.round < end_round && self.shards[self.next].fill(self.round, frees_early, &mut self.block)
        {
            self.next = (self.next + 1) % self.shards.len();
            self.round += usize::from(self.next == 0);
        }
    }
}

/// Leaves the store empty, and returns how many items it held.
pub fn save(store: &Store, now: Seconds, options: SaveOptions, file: impl Write) -> anyhow::Result<u64> {
    let SaveOptions { learned, flash, frees_early, threads } = options;
    // A lowered limit may not have been met yet. Writes leave only slight overdrafts.
    let limit = store.memory_limit();
    let excess = store.usage().memory().saturating_sub(limit).max(store.budget.overdraft());
    let memory_limit = limit + if excess > limit / 64 { excess } else { 0 };
    let (pool, numbers) = (Pool::new(threads, store.shards()), Vec::from_iter(0..store.shards()));
    let numbers = numbers.chunks(pool.part_len(store.shards()));
    let mut parts: Vec<_> = numbers.clone().map(|_| Part::default()).collect();
    pool.run(parts.iter_mut().zip(numbers), |(part, numbers)| part.take(store, numbers, now), || ());
    let shards = || parts.iter().flat_map(|part| &part.shards);
    let summary = Summary {
        saved_at: Clock::unix_now() - u64::from(store.clock.now().saturating_sub(now)),
        policy: learned.policy,
        flash,
        memory_limit: memory_limit as u64,
        last_cas: store.shards.each().map(|shard| shard.last_cas).fold(0, u64::max),
        items: shards().map(|shard| shard.order.len() as u64).sum(),
        bytes: parts.iter().map(|part| part.bytes as u64).sum(),
    };
    let (mut blocks, mut block) = (Blocks::create(file)?, Vec::new());
    blocks.write(&serde_json::to_vec(&summary)?)?;
    blocks.write(&learned.model)?;
    // Templates are soon learned again, so a learner that does not respond costs no items.
    blocks.write(&store.families.runtime.export_model().unwrap_or_default())?;
    append_dictionaries(shards().flat_map(|shard| shard.items.dictionaries.in_use()), &mut block);
    blocks.write(&block)?;
    write_items(&mut parts, &pool, frees_early, &mut blocks)?;
    Ok(summary.items)
}

/// Each part's block is written while it fills the next.
fn write_items(
    parts: &mut [Part],
    pool: &Pool,
    frees_early: bool,
    blocks: &mut Blocks<impl Write>,
) -> io::Result<()> {
    let mut filled = vec![Vec::new(); parts.len()];
    let mut write = |filled: &mut [Vec<u8>]| {
        for block in filled.iter_mut().filter(|block| !block.is_empty()) {
            blocks.write(block)?;
            block.clear();
            // One large item must not leave each part with a buffer of its size.
            block.shrink_to(2 * BLOCK);
            while frees_early && release_idle_pages(MAX_IDLE) {}
        }
        Ok(())
    };
    while let Some(slowest) = parts.iter().map(|part| part.round).min().filter(|&round| round < ROUNDS) {
        let end_round = ROUNDS.min(slowest + MAX_LEAD);
        pool.run(&mut *parts, |part| part.fill_block(end_round, frees_early), || write(&mut filled))?;
        parts.iter_mut().zip(&mut filled).for_each(|(part, block)| std::mem::swap(&mut part.block, block));
    }
    write(&mut filled)
}
