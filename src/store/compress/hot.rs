//! Finds the compressed items that are read so often that they should be plain, and those that have cooled.

use std::collections::VecDeque;

use foldhash::HashSet;

use crate::policy::Residents;
use crate::store::items::content::Content;
use crate::store::{Seconds, Store};

/// Hot items take up to one part in this many of the memory.
const MEMORY_SHARE: usize = 33;
/// An item that is sampled three times within about this many samples, and this time, is hot.
const MIN_SAMPLES: u16 = 3;
const RECENT_SAMPLES: usize = 16 << 10;
const RECENT_SECONDS: Seconds = 2;
/// A hot item has cooled once it is idle for this long. While the share is used up, one also has to qualify again
/// after the second time.
const MAX_IDLE: Seconds = 3;
const MAX_STAY: Seconds = 30;
const CHECKS_PER_STEP: usize = 128;

/// One shard's sample of the reads of compressed items, weighted by their size.
#[derive(Default)]
pub struct ReadSampler {
    bytes_until_next: usize,
    hashes: Vec<u64>,
    /// What the compressor will take at once. Zero until it has asked.
    limit: usize,
}

impl ReadSampler {
    const MEAN_BYTES_PER_SAMPLE: usize = 4 << 10;

    #[inline]
    pub fn record(&mut self, hash: u64, size: usize) {
        self.bytes_until_next =
            self.bytes_until_next.checked_sub(size).unwrap_or_else(|| self.take_sample(hash));
    }

    fn drain(&mut self, next_limit: usize) -> Vec<u64> {
        self.limit = next_limit;
        std::mem::take(&mut self.hashes)
    }

    #[cold]
    fn take_sample(&mut self, hash: u64) -> usize {
        if self.hashes.len() < self.limit {
            self.hashes.push(hash);
        }
        fastrand::usize(..2 * Self::MEAN_BYTES_PER_SAMPLE)
    }
}

struct HotItem {
    hash: u64,
    len: usize,
    since: Seconds,
}

#[derive(Default)]
pub struct HotItems {
    /// Fingerprints with their counts, direct-mapped.
    recent: Vec<(u16, u16)>,
    cleared_at: Seconds,
    /// Checked in turn.
    items: VecDeque<HotItem>,
    hashes: HashSet<u64>,
    bytes: usize,
}

impl HotItems {
    pub fn contains(&self, hash: u64) -> bool {
        self.hashes.contains(&hash)
    }

    pub fn memory(&self) -> usize {
        size_of_val(&self.recent[..])
            + self.items.capacity() * size_of::<HotItem>()
            + self.hashes.capacity() * size_of::<u64>()
    }

    pub fn step(&mut self, store: &Store, now: Seconds) {
        if now >= self.cleared_at + RECENT_SECONDS {
            (self.recent, self.cleared_at) = (Vec::new(), now);
        }
        let max_bytes = store.memory_limit() / MEMORY_SHARE;
        for number in 0..store.shards() {
            let hashes = store.shards.lock(number).read_sampler.drain((1024 / store.shards()).max(32));
            for hash in hashes {
                if self.is_repeat(hash) {
                    self.promote(store, hash, max_bytes, now);
                }
            }
        }
        for _ in 0..self.items.len().min(CHECKS_PER_STEP) {
            self.check_oldest(store, self.bytes > max_bytes - max_bytes / 8, now);
        }
    }

    fn is_repeat(&mut self, hash: u64) -> bool {
        self.recent.resize(RECENT_SAMPLES, (0, 0));
        let (entry, fingerprint) = (&mut self.recent[hash as usize % RECENT_SAMPLES], (hash >> 32) as u16);
        *entry = (fingerprint, if entry.0 == fingerprint { entry.1.saturating_add(1) } else { 1 });
        entry.1 >= MIN_SAMPLES
    }

    fn promote(&mut self, store: &Store, hash: u64, max_bytes: usize, now: Seconds) {
        let shard = store.shards.lock(store.shard_of(hash));
        let value = shard.items.find_by_hash(hash).and_then(|found| shard.items.value(&found));
        let Some(value) = value.filter(|value| value.dictionary.is_some()) else { return };
        let len = value.plain_len;
        if self.bytes + len > max_bytes {
            return;
        }
        let old = value.detach();
        drop(shard);
        let plain = old.to_plain();
        if store.shards.lock(store.shard_of(hash)).recode(hash, &old, Content::Plain(plain.value()))
            && self.hashes.insert(hash)
        {
            self.items.push_back(HotItem { hash, len, since: now });
            self.bytes += len;
        }
    }

    fn check_oldest(&mut self, store: &Store, is_full: bool, now: Seconds) {
        let Some(mut item) = self.items.pop_front() else { return };
        let items = &mut store.shards.lock(store.shard_of(item.hash)).items;
        self.bytes -= item.len;
        if let Some(found) = items.find_by_hash(item.hash).filter(|found| !found.header.form.is_stub()) {
            if found.header.idle_for(items.now()) < MAX_IDLE && !(is_full && now >= item.since + MAX_STAY) {
                item.len = items.value_len(&found);
                self.bytes += item.len;
                return self.items.push_back(item);
            }
            items.pending.set(found.slot, true);
        }
        self.hashes.remove(&item.hash);
    }
}
