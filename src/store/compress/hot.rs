//! Finds the compressed items that are read so often that they should be plain, and those that have cooled.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use foldhash::HashSet;

use super::{Compression, WorkingMemory};
use crate::policy::Residents;
use crate::store::items::content::Content;
use crate::store::shard::Shard;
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
const PAUSE: Duration = Duration::from_millis(25);
const IDLE_PAUSE: Duration = Duration::from_millis(100);

/// One shard's side: a sample of the reads of compressed items, weighted by their size, and the items to leave plain.
pub struct HotKeys {
    bytes_until_sample: usize,
    samples: Vec<u64>,
    max_samples: usize,
    hashes: HashSet<u64>,
}

impl HotKeys {
    const MEAN_BYTES_PER_SAMPLE: usize = 4 << 10;

    pub fn new(shards: usize) -> Self {
        let (bytes_until_sample, samples, hashes) = Default::default();
        Self { bytes_until_sample, samples, max_samples: (1024 / shards).max(32), hashes }
    }

    pub(super) fn contains(&self, hash: u64) -> bool {
        self.hashes.contains(&hash)
    }

    #[inline]
    pub fn record_read(&mut self, hash: u64, size: usize, compression: &Compression) {
        self.bytes_until_sample =
            self.bytes_until_sample.checked_sub(size).unwrap_or_else(|| self.take_sample(hash, compression));
    }

    #[cold]
    fn take_sample(&mut self, hash: u64, compression: &Compression) -> usize {
        if self.samples.len() < self.max_samples {
            self.samples.push(hash);
        }
        if !compression.has_sampled_reads.load(Relaxed) {
            compression.has_sampled_reads.store(true, Relaxed);
        }
        fastrand::usize(..2 * Self::MEAN_BYTES_PER_SAMPLE)
    }
}

struct HotItem {
    hash: u64,
    len: usize,
    since: Seconds,
}

/// The background task.
pub struct HotItems {
    /// Fingerprints with their counts, direct-mapped.
    recent: Vec<(u16, u16)>,
    cleared_at: Seconds,
    /// Checked in turn.
    items: VecDeque<HotItem>,
    bytes: usize,
    memory: WorkingMemory,
}

impl HotItems {
    pub fn new(store: &Store) -> Self {
        let (recent, cleared_at, items, bytes) = Default::default();
        Self { recent, cleared_at, items, bytes, memory: WorkingMemory::new(&store.compression) }
    }

    /// Returns how long to pause before the next step.
    pub fn step(&mut self, store: &Store, now: Seconds) -> Duration {
        if now >= self.cleared_at + RECENT_SECONDS {
            (self.recent, self.cleared_at) = (Vec::new(), now);
        }
        let max_bytes = store.memory_limit() / MEMORY_SHARE;
        let has_samples = store.compression.has_sampled_reads.swap(false, Relaxed);
        for number in 0..if has_samples { store.shards() } else { 0 } {
            let hashes = std::mem::take(&mut store.shards.lock(number).hot_keys.samples);
            for hash in hashes {
                if self.is_repeat(hash) {
                    self.promote(store, hash, max_bytes, now);
                }
            }
        }
        for _ in 0..self.items.len().min(CHECKS_PER_STEP) {
            self.check_oldest(store, self.bytes > max_bytes - max_bytes / 8, now);
        }
        let per_item = size_of::<HotItem>() + size_of::<u64>();
        self.memory.set(size_of_val(&self.recent[..]) + self.items.capacity() * per_item);
        if has_samples || !self.items.is_empty() { PAUSE } else { store.clock.until_next(IDLE_PAUSE) }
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
        let shard = &mut *store.shards.lock(store.shard_of(hash));
        if shard.recode(hash, &old, Content::Plain(plain.value())).is_some()
            && shard.hot_keys.hashes.insert(hash)
        {
            self.items.push_back(HotItem { hash, len, since: now });
            self.bytes += len;
        }
    }

    fn check_oldest(&mut self, store: &Store, is_full: bool, now: Seconds) {
        let Some(mut item) = self.items.pop_front() else { return };
        let Shard { items, hot_keys, .. } = &mut *store.shards.lock(store.shard_of(item.hash));
        self.bytes -= item.len;
        if let Some(found) = items.find_by_hash(item.hash).filter(|found| !found.header.form.is_stub()) {
            if found.header.idle_for(items.now()) < MAX_IDLE && !(is_full && now >= item.since + MAX_STAY) {
                item.len = items.value_len(&found);
                self.bytes += item.len;
                return self.items.push_back(item);
            }
            items.enqueue_if_plain(found.slot);
        }
        hot_keys.hashes.remove(&item.hash);
    }
}
