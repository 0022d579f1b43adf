//! Loads a snapshot, skipping the first (least valuable) items if the rest would not fit.

use std::io::Read;
use std::sync::Arc;

use anyhow::{Context, ensure};

use super::SavedModel;
use super::format::{Blocks, IS_COMPRESSED, ItemHeader, NEVER, Summary, take_dictionary};
use crate::family::KeyPatterns;
use crate::store::compress::Dictionary;
use crate::store::compress::format::{Decoder, Prefix};
use crate::store::items::header::Marks;
use crate::store::shard::{Attributes, WriteKind};
use crate::store::value::OwnedValue;
use crate::store::{
    Clock, Counters, Expiry, Key, Lookahead, MAX_INLINE_VALUE, MAX_KEY_LEN, Seconds, Store, StoreHandle,
    Value,
};

/// The minimum per-item overhead of header, slot and policy state.
const MIN_OVERHEAD: u64 = 24;

pub struct Loaded {
    pub learned: SavedModel,
    pub saved: u64,
    pub restored: u64,
}

/// Items, and the bytes of their keys and values.
#[derive(Clone, Copy, Default)]
struct Amount {
    items: u64,
    bytes: u64,
}

/// Estimates whether the remaining items fit, from the per-item overhead of those loaded so far.
struct FreeSpace {
    free: f64,
    overhead: f64,
}

impl FreeSpace {
    /// `fixed` is what the store took before the first item.
    fn of(store: &Store, loaded: Amount, fixed: f64) -> Self {
        let used = store.usage().memory() as f64;
        let measured = (used - fixed - loaded.bytes as f64) / loaded.items as f64;
        // With few items, partly filled pages would inflate the measured overhead.
        let is_known = loaded.bytes > store.memory_limit() as u64 / 8;
        Self {
            free: store.memory_limit() as f64 - used,
            overhead: if is_known { measured } else { MIN_OVERHEAD as f64 },
        }
    }

    fn holds(&self, left: Amount) -> bool {
        left.bytes as f64 + left.items as f64 * self.overhead <= self.free
    }
}

/// After an error the store is empty. Saved per-item state is used only if it came from `policy`, the
/// store's own. A value whose key is `plain_keys` is decompressed.
pub fn load(
    store: &Store,
    now: Seconds,
    policy: &str,
    plain_keys: &KeyPatterns,
    file: impl Read,
) -> anyhow::Result<Loaded> {
    let counters = Counters::default();
    let mut handle = StoreHandle::new(store, &counters, now);
    read(&mut handle, policy, plain_keys, file).inspect_err(|_| handle.flush(0))
}

fn read(
    handle: &mut StoreHandle,
    policy: &str,
    plain_keys: &KeyPatterns,
    file: impl Read,
) -> anyhow::Result<Loaded> {
    let (store, mut blocks) = (handle.store(), Blocks::open(file)?);
    let (mut block, mut model) = (Vec::new(), Vec::new());
    blocks.read(&mut block)?;
    let summary: Summary = serde_json::from_slice(&block).context("it is damaged")?;
    blocks.read(&mut model)?;
    if blocks.version >= 2 {
        blocks.read(&mut block)?;
        if let Err(error) = store.families.runtime.import_model(&block) {
            tracing::warn!("key families start unlearned: {error:#}");
        }
    }
    let mut dictionaries = vec![Dictionary::empty()];
    if blocks.version >= 3 {
        blocks.read(&mut block)?;
        let mut rest = &block[..];
        while !rest.is_empty() {
            let added = take_dictionary(&mut rest).and_then(|(number, family, bytes)| {
                store.compression.dictionaries.add_as(number, family, bytes)
            });
            dictionaries.push(added.context("it is damaged: a dictionary is malformed")?);
        }
    }
    let stride = store.shards() as u64;
    ensure!(summary.last_cas < 1 << 62, "it is damaged: its CAS numbers are used up");
    let fitting =
        store.memory_limit() as u64 / (summary.bytes / summary.items.max(1)).saturating_add(2 * MIN_OVERHEAD);
    for mut shard in store.shards.each() {
        shard.last_cas += summary.last_cas.next_multiple_of(stride);
        shard.items.index.reserve((summary.items.min(fitting) / stride) as usize);
    }
    let mut loader = Loader {
        left: Amount { items: summary.items, bytes: summary.bytes },
        loaded: Amount::default(),
        fixed: store.usage().memory() as f64,
        downtime: Clock::unix_now().saturating_sub(summary.saved_at),
        has_saved_states: summary.policy == policy,
        // Values that are decompressed may not fit after all. Eviction then drops the first items.
        is_known_to_fit: (1..=store.memory_limit() as u64).contains(&summary.memory_limit)
            && (store.evicts || dictionaries.len() == 1),
        dictionaries,
        plain_keys: plain_keys.clone(),
    };
    while loader.left.items > 0 {
        blocks.read(&mut block)?;
        handle.unlock();
        let items = loader.select(&block, store)?;
        loader.restore(&items, handle).context("it is damaged: a compressed value is malformed")?;
    }
    blocks.finish()?;
    handle.unlock();
    Ok(Loaded {
        learned: SavedModel { policy: summary.policy, model },
        saved: summary.items,
        restored: store.usage().items as u64,
    })
}

struct Loader {
    left: Amount,
    loaded: Amount,
    fixed: f64,
    downtime: u64,
    has_saved_states: bool,
    is_known_to_fit: bool,
    dictionaries: Vec<Arc<Dictionary>>,
    plain_keys: KeyPatterns,
}

type Saved<'a> = (ItemHeader, Key<'a>, &'a [u8]);

impl Loader {
    /// The items of a block that are still live, and that there is room for.
    fn select<'a>(&mut self, mut block: &'a [u8], store: &Store) -> anyhow::Result<Vec<Saved<'a>>> {
        let (mut room, mut selected) = (FreeSpace::of(store, self.loaded, self.fixed), Vec::new());
        while !block.is_empty() {
            let Self { left, loaded, .. } = *self;
            let item = ItemHeader::take(&mut block)
                .filter(|(_, key, _)| left.items > 0 && (1..=MAX_KEY_LEN).contains(&key.len()));
            let (head, key, value) = item.context("it is damaged: an item is malformed")?;
            let bytes = (key.len() + value.len()) as u64;
            let is_live = head.seconds_left == NEVER || u64::from(head.seconds_left) > self.downtime;
            if is_live && (self.is_known_to_fit || room.holds(left)) && store.fits(key.len(), value.len()) {
                selected.push((head, store.key(key), value));
                room.free -= bytes as f64 + room.overhead;
                self.loaded = Amount { items: loaded.items + 1, bytes: loaded.bytes + bytes };
            }
            self.left = Amount { items: left.items - 1, bytes: left.bytes.saturating_sub(bytes) };
        }
        Ok(selected)
    }

    fn restore(&self, items: &[Saved], handle: &mut StoreHandle) -> Option<()> {
        let mut lookahead = Lookahead::default();
        items.iter().for_each(|&(_, key, _)| lookahead.expect(key, true, handle.store()));
        for &(ref head, key, value) in items {
            lookahead.advance(handle);
            let is_compressed = head.marks & IS_COMPRESSED != 0;
            let mut owned = (is_compressed || value.len() > MAX_INLINE_VALUE)
                .then(|| OwnedValue::new(value.len(), [value].into_iter()));
            let mut dictionary = None;
            if let Some(stored) = owned.clone().filter(|_| is_compressed) {
                let prefix =
                    Prefix::read([value].into_iter()).filter(|prefix| prefix.plain_len > value.len())?;
                let used =
                    self.dictionaries.iter().find(|dictionary| dictionary.number == prefix.dictionary)?;
                if !handle.store().fits(key.bytes.len(), prefix.plain_len) {
                    continue;
                }
                // Decoding it now means that a read cannot fail.
                let plain = Decoder::new(stored, Arc::clone(used))?.into_value()?;
                if self.plain_keys.matches(key.bytes) { owned = Some(plain) } else { dictionary = Some(used) }
            }
            let value = owned.as_ref().map_or(Value::Inline(value), OwnedValue::value);
            let (attributes, saved_state) = (
                attributes(head, self.downtime, handle.now()),
                self.has_saved_states.then_some(head.saved_state),
            );
            handle.locks.shard_of(key).restore(key, attributes, value, dictionary, saved_state).ok();
            handle.settle(key);
        }
        Some(())
    }
}

fn attributes(head: &ItemHeader, downtime: u64, now: Seconds) -> Attributes {
    let expiry = match head.seconds_left {
        NEVER => Expiry::NEVER,
        left => Expiry(now.saturating_add(left - downtime as u32).min(NEVER - 1)),
    };
    Attributes {
        flags: head.flags,
        expiry,
        cas: head.cas,
        marks: Marks::from_bits(head.marks),
        kind: WriteKind::Update,
    }
}
