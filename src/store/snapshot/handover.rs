//! Moves the items from a process that has stopped serving to one that has begun, in a snapshot's encoding.
//!
//! The sender removes each item as it sends it, so the two together take about the memory of one.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::Context;
use serde::{Deserialize, Serialize};

use super::format::{ItemHeader, append_dictionaries, append_item};
use super::load::add_dictionaries;
use super::restore::{Restorer, Terms};
use crate::policy::{Residents, Slot};
use crate::store::compress::Dictionary;
use crate::store::flash::{Relocation, SavedFlash};
use crate::store::shard::Shard;
use crate::store::warm_up::{SavedDeletions, Source};
use crate::store::{Client, Clock, Counters, MAX_KEY_LEN, Seconds, Store, StoreHandle};

/// Requests wait for the items that are being sent.
const MAX_CHUNK_BYTES: usize = 64 << 10;
/// The shards take turns in at least this many rounds, so that the eviction order holds across them.
const ROUNDS: usize = 64;

/// What the receiver needs before any item.
#[derive(Deserialize, Serialize)]
pub struct Manifest {
    policy: String,
    last_cas: u64,
    pub items: u64,
    memory_limit: u64,
    /// A delayed `flush_all`.
    flush_in: Option<Seconds>,
    flash: Option<SavedFlash>,
    /// Its items are copies from a warm-up, and its sources may have had writes since.
    #[serde(default)]
    awaits_clients: bool,
    /// What `delete_matching` has made invalid in the sources of a warm-up.
    #[serde(default)]
    deleted: SavedDeletions,
}

impl Manifest {
    /// Also returns the dictionaries. No worker and no task may run.
    pub fn of(store: &Store, policy: &str) -> (Self, Vec<u8>) {
        let (now, mut dictionaries, mut block) = (store.clock.now(), Vec::new(), Vec::new());
        let mut manifest = Self {
            policy: policy.into(),
            last_cas: 0,
            items: 0,
            memory_limit: store.memory_limit() as u64,
            flush_in: None,
            flash: store.flash.as_ref().map(|flash| flash.describe()),
            awaits_clients: store.warm_up.awaits_clients(),
            deleted: store.warm_up.save_deletions(),
        };
        for mut shard in store.shards.each() {
            shard.advance_to(now);
            dictionaries.extend(shard.items.dictionaries.in_use().cloned());
            manifest.last_cas = manifest.last_cas.max(shard.last_cas);
            manifest.items += shard.items.count() as u64;
            manifest.flush_in = shard.flush_at.seconds_left(now);
        }
        append_dictionaries(dictionaries.iter(), &mut block);
        (manifest, block)
    }
}

/// Items, and the Unix time from which their TTLs count.
pub struct Parcel {
    pub bytes: Vec<u8>,
    pub time: u64,
    now: Seconds,
}

impl Parcel {
    pub fn new(store: &Store) -> Self {
        // A tick between the two readings then shortens a TTL, and never lengthens one.
        let time = Clock::unix_now();
        Self { bytes: Vec::new(), time, now: store.clock.now() }
    }
}

pub struct Sender {
    next_shard: usize,
    chunk_bytes: usize,
    pub items_left: u64,
}

impl Sender {
    pub fn new(store: &Store) -> Self {
        let usage = store.usage();
        let chunk_bytes = (usage.item_memory / store.shards() / ROUNDS).clamp(1, MAX_CHUNK_BYTES);
        Self { next_shard: 0, chunk_bytes, items_left: usage.items as u64 }
    }

    /// Removes the key's item, and puts it in the parcel if it `is_wanted`.
    pub fn take(&mut self, store: &Store, key: &[u8], is_wanted: bool, parcel: &mut Parcel) {
        let key = store.key(key);
        let shard = &mut *store.shards.lock(store.shard_of(key.hash));
        if let Some(slot) = shard.items.slot_of(key) {
            self.remove(shard, slot, Some(parcel).filter(|_| is_wanted));
        }
    }

    /// Moves some of the least valuable items to the parcel.
    pub fn take_next(&mut self, store: &Store, parcel: &mut Parcel) {
        for _ in 0..store.shards() {
            if parcel.bytes.len() >= MAX_CHUNK_BYTES {
                return;
            }
            self.next_shard = (self.next_shard + 1) % store.shards();
            let (shard, end) =
                (&mut *store.shards.lock(self.next_shard), parcel.bytes.len() + self.chunk_bytes);
            while parcel.bytes.len() < end && shard.items.count() > 0 {
                let slot = shard.next_victim();
                self.remove(shard, slot, Some(parcel));
            }
        }
    }

    fn remove(&mut self, shard: &mut Shard, slot: Slot, parcel: Option<&mut Parcel>) {
        if let Some(Parcel { bytes, now, .. }) = parcel {
            let found = shard.items.at(slot);
            let seconds_left = found.expiry.min(shard.flush_at).seconds_left(*now);
            append_item(&shard.items, &found, seconds_left, shard.policy.saved_state(slot), bytes);
        }
        shard.discard_slot(slot);
        self.items_left -= 1;
    }
}

pub struct Receiver {
    dictionaries: Vec<Arc<Dictionary>>,
    relocation: Relocation,
    has_saved_states: bool,
    has_less_memory: bool,
    /// Its own warm-up copies them anew.
    drops_items: bool,
    last_cas: u64,
    restorer: Restorer,
    refused: u64,
}

impl Receiver {
    /// `policy` is the store's own. It must be empty, and its tasks must not have started.
    pub fn new(
        store: &Store,
        policy: &str,
        manifest: &Manifest,
        dictionaries: &[u8],
    ) -> anyhow::Result<Self> {
        anyhow::ensure!(manifest.last_cas < 1 << 62, "its CAS numbers are used up");
        store.skip_cas_numbers(manifest.last_cas);
        if let Some(seconds) = manifest.flush_in {
            let (counters, mut client) = (Counters::default(), Client::default());
            let delay = Clock::unix_now() + u64::from(seconds);
            StoreHandle::new(store, &counters, &mut client, store.clock.now()).clear(delay as i64);
        }
        store.warm_up.set_awaits_clients(manifest.awaits_clients);
        store.warm_up.restore_deletions(&manifest.deleted)?;
        let has_less_memory = manifest.memory_limit > store.memory_limit() as u64;
        store.warm_up.has_margin.store(!has_less_memory, Relaxed);
        let relocation =
            store.flash.as_ref().zip(manifest.flash.as_ref()).map(|(flash, saved)| flash.take_over(saved));
        Ok(Self {
            dictionaries: add_dictionaries(store, dictionaries)?,
            relocation: relocation.unwrap_or_default(),
            has_saved_states: manifest.policy == policy,
            has_less_memory,
            drops_items: store.warm_up.awaits_clients(),
            last_cas: manifest.last_cas,
            refused: 0,
            restorer: Restorer::default(),
        })
    }

    /// Stores the items of a [`Parcel`], except those whose keys have changed here. Returns how many it held.
    pub fn receive(
        &mut self,
        store: &Store,
        source: &Source,
        mut bytes: &[u8],
        time: u64,
        are_asked_for: bool,
    ) -> anyhow::Result<u64> {
        let now = store.clock.now();
        let terms = Terms {
            store,
            now,
            downtime: Clock::unix_now().saturating_sub(time),
            has_saved_states: self.has_saved_states,
            compresses: self.has_less_memory,
            leaves_room_to_policy: !self.has_less_memory || store.flash.is_some() || are_asked_for,
            dictionaries: &self.dictionaries,
            relocation: &self.relocation,
            source: Some((source, self.last_cas)),
        };
        let (counters, mut client, mut count) = (Counters::default(), Client::default(), 0);
        client.writes.spare_buffer = usize::MAX;
        let handle = &mut StoreHandle::new(store, &counters, &mut client, now);
        while !bytes.is_empty() {
            let item =
                ItemHeader::take(&mut bytes).filter(|(_, key, _)| (1..=MAX_KEY_LEN).contains(&key.len()));
            let (head, key, value) = item.context("an item is malformed")?;
            if terms.is_live(&head) && !self.drops_items {
                let key = store.key(key);
                if store.fits(key.bytes.len(), value.len()) {
                    self.restorer
                        .restore_item(&terms, handle, &head, key, value)
                        .context("a value is malformed")?;
                }
                self.refused += u64::from(!handle.is_present(key));
                handle.unlock();
            }
            count += 1;
        }
        Ok(count)
    }

    /// Those that the policy has evicted are not among them.
    pub fn not_kept(&self) -> u64 {
        self.refused + self.restorer.dropped
    }
}
