//! Loads a snapshot, skipping the first (least valuable) items if the rest would not fit.

use std::io::Read;
use std::sync::Arc;

use anyhow::{Context, ensure};

use super::SavedModel;
use super::format::{Blocks, ItemHeader, NEVER, Summary, take_dictionary};
use crate::family::KeyPatterns;
use crate::policy::WriteKind;
use crate::store::compress::Dictionary;
use crate::store::compress::format::{Decoder, Prefix};
use crate::store::flash::Relocation;
use crate::store::items::content::Content;
use crate::store::items::header::{Form, Marks};
use crate::store::items::stub::Stub;
use crate::store::shard::{Attributes, WriteGuard};
use crate::store::value::OwnedValue;
use crate::store::{
    Client, Clock, Counters, Expiry, Key, Lookahead, MAX_INLINE_VALUE, MAX_KEY_LEN, Seconds, Store,
    StoreHandle, Value,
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
    let (counters, mut client) = (Counters::default(), Client::default());
    let mut handle = StoreHandle::new(store, &counters, &mut client, now);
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
    let resumed = store.flash.as_ref().zip(summary.flash.as_ref()).map(|(flash, saved)| flash.resume(saved));
    let has_stubs = resumed.is_some();
    let relocation = resumed.transpose()?.unwrap_or_default();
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
        // It also knows to drop a value in memory before the stubs of hundreds.
        is_known_to_fit: ((1..=store.memory_limit() as u64).contains(&summary.memory_limit)
            || (store.evicts && has_stubs))
            && (store.evicts || dictionaries.len() == 1),
        dictionaries,
        relocation,
        lost_on_flash: 0,
        plain_keys: plain_keys.clone(),
    };
    while loader.left.items > 0 {
        blocks.read(&mut block)?;
        handle.unlock();
        let items = loader.select(&block, store)?;
        loader.restore(&items, handle).context("it is damaged: a value is malformed")?;
    }
    blocks.finish()?;
    if loader.lost_on_flash > 0 {
        tracing::warn!(
            "{} items were on a flash file that is missing or has changed, and are dropped",
            loader.lost_on_flash
        );
    }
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
    relocation: Relocation,
    lost_on_flash: u64,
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

    fn restore(&mut self, items: &[Saved], handle: &mut StoreHandle) -> Option<()> {
        let mut lookahead = Lookahead::default();
        items.iter().for_each(|&(_, key, _)| lookahead.expect(key, true, handle.store()));
        for &(ref head, key, value) in items {
            lookahead.advance(handle);
            let (attributes, saved_state) = (
                attributes(head, self.downtime, handle.now()),
                self.has_saved_states.then_some(head.saved_state),
            );
            let store = handle.store();
            let mut place = |content: Content| {
                WriteGuard::new(&mut handle.locks, key).restore(attributes, content, saved_state);
            };
            match Form::from_bits(head.marks) {
                Form::PlainStub | Form::CompressedStub => {
                    self.restore_stub(head, key, value, store, place)?
                }
                Form::Compressed => self.restore_compressed(key, value, store, place)?,
                Form::Plain if value.len() > MAX_INLINE_VALUE => {
                    place(Content::Plain(OwnedValue::new(value.len(), [value].into_iter()).value()));
                }
                Form::Plain => place(Content::Plain(Value::Inline(value))),
            }
        }
        Some(())
    }

    fn dictionary(&self, prefix: Prefix) -> Option<&Arc<Dictionary>> {
        self.dictionaries.iter().find(|dictionary| dictionary.number == prefix.dictionary)
    }

    fn restore_compressed(
        &self,
        key: Key,
        value: &[u8],
        store: &Store,
        place: impl FnOnce(Content),
    ) -> Option<()> {
        let prefix = Prefix::read([value].into_iter()).filter(|prefix| prefix.plain_len > value.len())?;
        let (dictionary, stored) =
            (self.dictionary(prefix)?, OwnedValue::new(value.len(), [value].into_iter()));
        if store.fits(key.bytes.len(), prefix.plain_len) {
            // Decoding it now means that a read cannot fail.
            let plain = Decoder::new(stored.clone(), Arc::clone(dictionary))?.into_value()?;
            if self.plain_keys.matches(key.bytes) {
                place(Content::Plain(plain.value()));
            } else {
                place(Content::Compressed(stored.value(), dictionary));
            }
        }
        Some(())
    }

    fn restore_stub(
        &mut self,
        head: &ItemHeader,
        key: Key,
        bytes: &[u8],
        store: &Store,
        place: impl FnOnce(Content),
    ) -> Option<()> {
        let stub =
            Stub::decode([bytes].into_iter(), head.key_len, Form::from_bits(head.marks).is_compressed())?;
        let extent = self.relocation.apply(stub.extent);
        self.lost_on_flash += u64::from(extent.is_none());
        if let Some(extent) = extent.filter(|_| store.fits(key.bytes.len(), stub.plain_len())) {
            let dictionary =
                if let Some(prefix) = stub.prefix { Some(self.dictionary(prefix)?) } else { None };
            place(Content::Stub(&Stub { extent, ..stub }.detach(dictionary)));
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
