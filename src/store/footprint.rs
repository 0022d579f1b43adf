//! The memory that items would take in a store, for sizing one that does not exist yet.

use std::collections::BTreeSet;

use super::items::arena::measure;
use super::items::header::{Form, Header, Marks};
use super::{
    Client, Counters, Expiry, Features, Limits, MAX_INLINE_VALUE, Mode, Put, Store, StoreHandle, Value,
};
use crate::family::{Families, RetentionRules};
use crate::policy::Factory;

/// Enough for tables that grow by a page to show what each item adds.
const MAX_PROBE_ITEMS: usize = 100_000;

/// An item's header, key and value, rounded up to its size class or to pages.
pub fn item_memory(key_len: usize, flags: u32, value_len: usize) -> usize {
    let key_len = key_len as u8;
    let header = Header {
        marks: Marks::default(),
        form: Form::Plain,
        accessed: 0,
        key_len,
        inline_len: 0,
        flags,
        cas: 0,
    };
    measure(&header, value_len).1
}

/// What a store with these limits takes besides its `items`: index, policy state and partly filled pages. `sizes` are
/// the [`item_memory`]s that occur.
///
/// It fills one shard, first with an item of each size and then with empty ones, and scales that up.
pub fn overhead(limits: Limits, policy: Factory, items: usize, sizes: impl Iterator<Item = usize>) -> usize {
    let (shards, families) = (limits.shards(), Families::inline(RetentionRules::default()));
    let limits = Limits { memory: limits.memory / shards, ..limits };
    let (store, _maintenance) = Store::new(limits, 1, policy, families, Features::default());
    // The tables are sized for the limit, but nothing may be evicted.
    store.budget.set_total(1 << 30);

    let (mut count, mut own_memory) = (0u32, 0);
    let mut fill = |value_lens: &mut dyn Iterator<Item = usize>| {
        let (counters, mut client) = (Counters::default(), Client::default());
        let mut handle = StoreHandle::new(&store, &counters, &mut client, store.clock.now());
        for len in value_lens {
            let (key, put) = (count.to_le_bytes(), Put::new(Mode::Set, 0, Expiry::NEVER));
            handle.put(store.key(&key), put, Value::Inline(&[0; MAX_INLINE_VALUE][..len])).ok();
            (count, own_memory) = (count + 1, own_memory + item_memory(key.len(), 0, len));
        }
        drop(handle);
        store.usage().memory().saturating_sub(own_memory)
    };
    let empty = item_memory(size_of::<u32>(), 0, 0);
    let sizes: BTreeSet<_> = sizes.map(|size| size.min(MAX_INLINE_VALUE)).collect();
    let fixed = fill(&mut sizes.iter().map(|size| size.saturating_sub(empty)));
    let probed = items.div_ceil(shards).clamp(1, MAX_PROBE_ITEMS);
    let per_item = fill(&mut std::iter::repeat_n(0, probed)).saturating_sub(fixed) as f64 / probed as f64;
    shards * fixed + (per_item * items as f64) as usize
}
