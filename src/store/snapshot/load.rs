//! Reads a snapshot into a store, and leaves out the first items if the rest would not fit.

use std::io::Read;

use anyhow::{Context, ensure};
use arrayvec::ArrayVec;

use super::Learned;
use super::format::{Blocks, Head, NEVER, Summary};
use crate::store::header::Marks;
use crate::store::shard::Attributes;
use crate::store::value::Joined;
use crate::store::{
    Client, Clock, Counters, Expiry, LARGEST_INLINE_VALUE, LONGEST_KEY, Padded, Seconds, Store, Value,
};

/// The least that header, slot and policy take beside a key and a value.
const LEAST_OVERHEAD: u64 = 24;

pub struct Loaded {
    pub learned: Learned,
    pub saved: u64,
    pub restored: u64,
}

/// Items, and the bytes of their keys and values.
#[derive(Clone, Copy, Default)]
struct Amount {
    items: u64,
    bytes: u64,
}

/// Whether all that is `left` fits, if each item costs as much beyond its bytes as those `loaded` did.
struct Room {
    free: f64,
    overhead: f64,
}

fn used(store: &Store) -> f64 {
    let usage = store.usage();
    (usage.item_memory + usage.index_memory + usage.policy_memory) as f64
}

impl Room {
    /// `fixed` is what the store took before the first item.
    fn of(store: &Store, loaded: Amount, fixed: f64) -> Self {
        let used = used(store);
        let measured = (used - fixed - loaded.bytes as f64) / loaded.items as f64;
        // Until there are many items, half-filled pages would be taken for theirs.
        let is_known = loaded.bytes > store.memory_limit() as u64 / 8;
        Self {
            free: store.memory_limit() as f64 - used,
            overhead: if is_known { measured } else { LEAST_OVERHEAD as f64 },
        }
    }

    fn holds(&self, left: Amount) -> bool {
        left.bytes as f64 + left.items as f64 * self.overhead <= self.free
    }
}

/// After an error the store is empty. `policy` is the store's, and says whether mementos are of use.
pub fn load(store: &Store, now: Seconds, policy: &str, file: impl Read) -> anyhow::Result<Loaded> {
    let counters = Counters::default();
    let mut client = Client::new(store, &counters, now);
    read(&mut client, policy, file).inspect_err(|_| client.flush(0))
}

fn read(client: &mut Client, policy: &str, file: impl Read) -> anyhow::Result<Loaded> {
    let (store, mut blocks) = (client.store(), Blocks::open(file)?);
    let (mut block, mut knowledge) = (Vec::new(), Vec::new());
    blocks.read(&mut block)?;
    let summary: Summary = serde_json::from_slice(&block).context("it is damaged")?;
    blocks.read(&mut knowledge)?;
    let stride = store.shards() as u64;
    ensure!(summary.last_cas < 1 << 62, "it is damaged: its CAS numbers are used up");
    store
        .shards
        .iter()
        .for_each(|Padded(shard)| shard.lock().last_cas += summary.last_cas.next_multiple_of(stride));
    let fitting = store.memory_limit() as u64
        / (summary.bytes / summary.items.max(1)).saturating_add(2 * LEAST_OVERHEAD);
    store
        .shards
        .iter()
        .for_each(|Padded(shard)| shard.lock().items.reserve((summary.items.min(fitting) / stride) as usize));
    let fixed = used(store);
    let downtime = Clock::unix_now().saturating_sub(summary.saved_at);

    let (mut left, mut loaded) = (Amount { items: summary.items, bytes: summary.bytes }, Amount::default());
    while left.items > 0 {
        blocks.read(&mut block)?;
        client.unlock();
        let (mut room, mut rest) = (Room::of(store, loaded, fixed), &block[..]);
        while !rest.is_empty() {
            let mut batch = ArrayVec::<_, { Client::BATCH }>::new();
            while !rest.is_empty() && !batch.is_full() {
                let item = Head::take(&mut rest)
                    .filter(|(_, key, _)| left.items > 0 && (1..=LONGEST_KEY).contains(&key.len()));
                let (head, key, value) = item.context("it is damaged: an item is malformed")?;
                let (bytes, is_live) = (
                    (key.len() + value.len()) as u64,
                    head.seconds_left == NEVER || u64::from(head.seconds_left) > downtime,
                );
                if is_live && room.holds(left) && store.fits(key.len(), value.len()) {
                    batch.push((head, store.key(key), value));
                    room.free -= bytes as f64 + room.overhead;
                    loaded = Amount { items: loaded.items + 1, bytes: loaded.bytes + bytes };
                }
                left = Amount { items: left.items - 1, bytes: left.bytes.saturating_sub(bytes) };
            }
            client.prefetch(batch.iter().map(|(_, key, _)| key.hashed()));
            for (head, key, value) in batch {
                let large = (value.len() > LARGEST_INLINE_VALUE)
                    .then(|| Joined::new(value.len(), [value].into_iter()));
                let (attributes, value) = (
                    attributes(&head, downtime, client.now()),
                    large.as_ref().map_or(Value::Inline(value), Joined::value),
                );
                // Only a full cache that may not evict refuses.
                client
                    .locks
                    .shard_of(key)
                    .restore(key, attributes, value, (summary.policy == policy).then_some(head.memento))
                    .ok();
            }
        }
    }
    blocks.finish()?;
    client.unlock();
    Ok(Loaded {
        learned: Learned { policy: summary.policy, knowledge },
        saved: summary.items,
        restored: store.usage().items as u64,
    })
}

fn attributes(head: &Head, downtime: u64, now: Seconds) -> Attributes {
    let expiry = match head.seconds_left {
        NEVER => Expiry::NEVER,
        left => Expiry(now.saturating_add(left - downtime as u32).min(NEVER - 1)),
    };
    Attributes { flags: head.flags, expiry, cas: head.cas, marks: Marks::from_bits(head.marks) }
}
