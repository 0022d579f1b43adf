//! Reads a snapshot. What does not fit is compressed first, and then the first (least valuable) items are dropped.

use std::io::Read;
use std::sync::Arc;

use anyhow::{Context, ensure};

use super::SavedModel;
use super::format::{Blocks, ItemHeader, Summary, take_dictionary};
use super::pool::Pool;
use super::restore::{Entry, Restorer, Terms};
use crate::store::compress::{Compressor, Dictionary};
use crate::store::{Client, Clock, Counters, MAX_KEY_LEN, Seconds, Store, StoreHandle};

/// About an item's header, slot and policy state.
const OVERHEAD: u64 = 48;
/// Items are skipped while the rest would not fit even if they compressed this many times.
const MAX_RATIO: u64 = 8;
/// A batch has at least this much for each thread and each shard, unless that is much of the memory.
const BYTES_PER_THREAD: usize = 1 << 20;
const BYTES_PER_SHARD: usize = 16 << 10;

pub struct LoadOptions<'a> {
    /// The store's own. Saved per-item state is used only if it came from the same.
    pub policy: &'a str,
    pub threads: usize,
}

#[cfg(any(test, fuzzing))]
impl<'a> From<&'a str> for LoadOptions<'a> {
    fn from(policy: &'a str) -> Self {
        Self { policy, threads: 1 }
    }
}

pub struct Loaded {
    pub learned: SavedModel,
    pub saved: u64,
    pub restored: u64,
}

/// After an error the store is empty.
pub fn load(store: &Store, now: Seconds, options: LoadOptions, file: impl Read) -> anyhow::Result<Loaded> {
    read(store, now, &options, file)
        .inspect_err(|_| StoreHandle::new(store, &Counters::default(), &mut Client::default(), now).clear(0))
}

fn read(store: &Store, now: Seconds, options: &LoadOptions, file: impl Read) -> anyhow::Result<Loaded> {
    let mut blocks = Blocks::open(file)?;
    let summary: Summary = serde_json::from_slice(&blocks.read()?).context("it is damaged")?;
    let model = blocks.read()?;
    let resumed = store.flash.as_ref().zip(summary.flash.as_ref()).map(|(flash, saved)| flash.resume(saved));
    let has_stubs = resumed.is_some();
    let relocation = resumed.transpose()?.unwrap_or_default();
    if blocks.version >= 2
        && let Err(error) = store.families.runtime.import_model(&blocks.read()?)
    {
        tracing::warn!("key families start unlearned: {error:#}");
    }
    let dictionaries =
        add_dictionaries(store, &if blocks.version >= 3 { blocks.read()? } else { Vec::new() })?;
    prepare_shards(store, &summary)?;
    // Values that are decompressed may not fit after all. Eviction then drops the first items.
    // It also knows to drop a value in memory before the stubs of hundreds.
    let has_fitted = (1..=store.memory_limit() as u64).contains(&summary.memory_limit);
    let terms = Terms {
        store,
        now,
        downtime: Clock::unix_now().saturating_sub(summary.saved_at),
        has_saved_states: summary.policy == options.policy,
        compresses: !has_fitted && !store.compression.plain_keys.load().matches_all(),
        leaves_room_to_policy: if store.evicts {
            has_fitted || has_stubs
        } else {
            has_fitted && dictionaries.len() == 1
        },
        dictionaries: &dictionaries,
        relocation: &relocation,
        source: None,
    };
    let mut reader = ItemReader { blocks, items_left: summary.items, bytes_left: summary.bytes };
    restore_items(&mut reader, &terms, &Pool::new(options.threads, store.shards()))?;
    reader.blocks.finish()?;
    Ok(Loaded {
        learned: SavedModel { policy: summary.policy, model },
        saved: summary.items,
        restored: store.usage().items as u64,
    })
}

/// Returns them, with the empty one.
pub(super) fn add_dictionaries(store: &Store, mut block: &[u8]) -> anyhow::Result<Vec<Arc<Dictionary>>> {
    let mut dictionaries = vec![Dictionary::empty()];
    while !block.is_empty() {
        let added = take_dictionary(&mut block)
            .and_then(|(number, family, bytes)| store.compression.dictionaries.add_as(number, family, bytes));
        dictionaries.push(added.context("it is damaged: a dictionary is malformed")?);
    }
    Ok(dictionaries)
}

fn prepare_shards(store: &Store, summary: &Summary) -> anyhow::Result<()> {
    ensure!(summary.last_cas < 1 << 62, "it is damaged: its CAS numbers are used up");
    let fitting =
        store.memory_limit() as u64 / (summary.bytes / summary.items.max(1)).saturating_add(OVERHEAD);
    let stride = store.shards() as u64;
    store.skip_cas_numbers(summary.last_cas);
    for mut shard in store.shards.each() {
        shard.items.index.reserve((summary.items.min(fitting) / stride) as usize);
    }
    Ok(())
}

/// Each batch is read while the last is restored.
fn restore_items(reader: &mut ItemReader<impl Read>, terms: &Terms, pool: &Pool) -> anyhow::Result<()> {
    let (store, part_len) = (terms.store, pool.part_len(terms.store.shards()));
    let mut restorers: Vec<_> = (0..store.shards().div_ceil(part_len)).map(|_| Restorer::default()).collect();
    let wanted_len = (BYTES_PER_THREAD * pool.threads()).max(BYTES_PER_SHARD * store.shards());
    let [mut batch, mut next] = [(); 2].map(|()| Batch {
        min_len: wanted_len.min(store.memory_limit() / 128),
        part_len,
        blocks: Vec::new(),
        parts: vec![Vec::new(); restorers.len()],
    });
    let mut compressor = terms.compresses.then(|| Compressor::new(store, 0, 1));
    reader.fill(&mut batch, terms)?;
    while !batch.blocks.is_empty() {
        pool.run(
            restorers.iter_mut().zip(&mut batch.parts),
            |(restorer, entries)| restorer.restore(terms, &batch.blocks, entries),
            || reader.fill(&mut next, terms),
        )?;
        ensure!(
            !restorers.iter().any(|part| part.has_malformed_value),
            "it is damaged: a value is malformed"
        );
        if let Some(compressor) = compressor.as_mut().filter(|_| store.budget.fullness() > 0.5) {
            while compressor.train(store, terms.now) {}
        }
        std::mem::swap(&mut batch, &mut next);
    }
    if let lost @ 1.. = restorers.iter().map(|restorer| restorer.lost_on_flash).sum::<u64>() {
        tracing::warn!("{lost} items were on a flash file that is missing or has changed, and are dropped");
    }
    Ok(())
}

/// Whole blocks, and the items in them that are to be restored, divided by their shards.
struct Batch {
    min_len: usize,
    part_len: usize,
    blocks: Vec<u8>,
    parts: Vec<Vec<Entry>>,
}

struct ItemReader<F> {
    blocks: Blocks<F>,
    items_left: u64,
    /// Of keys and values.
    bytes_left: u64,
}

impl<F: Read> ItemReader<F> {
    /// Leaves the batch empty at the end of the items.
    fn fill(&mut self, batch: &mut Batch, terms: &Terms) -> anyhow::Result<()> {
        let store = terms.store;
        batch.blocks.clear();
        batch.parts.iter_mut().for_each(Vec::clear);
        while self.items_left > 0 && batch.blocks.len() < batch.min_len {
            let start = batch.blocks.len();
            self.blocks.append_next(&mut batch.blocks)?;
            let mut rest = &batch.blocks[start..];
            while !rest.is_empty() {
                let offset = batch.blocks.len() - rest.len();
                let item = ItemHeader::take(&mut rest)
                    .filter(|(_, key, _)| self.items_left > 0 && (1..=MAX_KEY_LEN).contains(&key.len()));
                let (head, key, value) = item.context("it is damaged: an item is malformed")?;
                let may_fit =
                    terms.leaves_room_to_policy || self.bytes_left / MAX_RATIO <= store.memory_limit() as u64;
                if may_fit && terms.is_live(&head) && store.fits(key.len(), value.len()) {
                    let hash = store.key(key).hash;
                    batch.parts[store.shard_of(hash) / batch.part_len].push(Entry { offset, hash });
                }
                self.items_left -= 1;
                self.bytes_left = self.bytes_left.saturating_sub((key.len() + value.len()) as u64);
            }
        }
        Ok(())
    }
}
