//! Counts by key prefix, kept only while `stats detail` is on.

use std::sync::atomic::{AtomicBool, AtomicU8, Ordering::Relaxed};

use dashmap::DashMap;

use crate::store::Key;

/// Further prefixes are not counted.
const MAX_PREFIXES: usize = 4096;

#[derive(Clone, Copy, Default)]
pub struct PrefixCounts {
    pub gets: u64,
    pub hits: u64,
    pub sets: u64,
    pub deletes: u64,
}

pub struct Detail {
    is_on: AtomicBool,
    delimiter: AtomicU8,
    counts: DashMap<Vec<u8>, PrefixCounts>,
}

impl Detail {
    pub(in crate::store) fn new() -> Self {
        Self { is_on: false.into(), delimiter: b':'.into(), counts: DashMap::new() }
    }

    pub fn is_on(&self) -> bool {
        self.is_on.load(Relaxed)
    }

    pub fn turn(&self, on: bool) {
        self.is_on.store(on, Relaxed);
    }

    pub fn delimiter(&self) -> u8 {
        self.delimiter.load(Relaxed)
    }

    pub fn set_delimiter(&self, delimiter: u8) {
        self.delimiter.store(delimiter, Relaxed);
    }

    pub fn clear(&self) {
        self.counts.clear();
    }

    pub fn all(&self) -> Vec<(Vec<u8>, PrefixCounts)> {
        self.counts.iter().map(|entry| (entry.key().clone(), *entry.value())).collect()
    }

    #[inline(always)]
    pub(in crate::store) fn count_get(&self, key: Key, hit: bool) {
        if self.is_on() {
            self.add(key.bytes, PrefixCounts { gets: 1, hits: hit.into(), ..PrefixCounts::default() });
        }
    }

    #[inline(always)]
    pub(in crate::store) fn count(&self, key: Key, more: PrefixCounts) {
        if self.is_on() {
            self.add(key.bytes, more);
        }
    }

    #[cold]
    fn add(&self, key: &[u8], more: PrefixCounts) {
        let Some(prefix) = memchr::memchr(self.delimiter(), key).map(|end| &key[..end]) else { return };
        let is_allowed = |prefix: &[u8]| self.counts.len() < MAX_PREFIXES && !prefix.contains(&b'\n');
        let new = || is_allowed(prefix).then(|| self.counts.entry(prefix.to_vec()).or_default());
        if let Some(mut counts) = self.counts.get_mut(prefix).or_else(new) {
            counts.gets += more.gets;
            counts.hits += more.hits;
            counts.sets += more.sets;
            counts.deletes += more.deletes;
        }
    }
}
