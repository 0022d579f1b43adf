//! Compresses cold values, with a dictionary for each key family. No client can tell.
//!
//! ```text
//! write ─▶ the shard's Backlog ─▶ Candidate ─▶ encode, decode, compare ─▶ replace, if unchanged
//!                                     ▲           by a Compressor, or by a write that would otherwise evict
//! random items ─▶ Trainer ─▶ Codebook ┘
//! write ─▶ encode, decode, compare ─▶ store, while the compressors are saturated
//! read ─▶ decode into the reply ─▶ sampled ─▶ HotItems: made plain again
//! ```

mod assist;
mod candidate;
mod codebook;
mod codec;
mod compressor;
mod decode;
mod dictionary;
mod families;
pub mod format;
mod hot;
mod incoming;
mod quick;
#[cfg(test)]
pub mod tests;
mod trainer;
mod trial;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize, Ordering::Relaxed};

use arc_swap::{ArcSwap, Guard};
use parking_lot::Mutex;

pub use assist::Assist;
pub use compressor::Compressor;
pub use dictionary::{Dictionaries, Dictionary, DictionaryUses, Savings};
pub use hot::{HotItems, HotKeys};
pub use trial::Trial;

use super::{Seconds, Store, Usage};
use crate::family::KeyPatterns;
use codebook::Codebook;
use families::Families;

/// A shorter value cannot save a size class.
pub const MIN_COMPRESSED_LEN: usize = 32;

/// Nothing is compressed while less of the memory is in use.
const MIN_FULLNESS: f32 = 2.0 / 3.0;

/// Plain values in up to one part in this many of the memory are left to the compressors, which do them better.
/// Beyond that, compression goes before eviction.
const BACKLOG_SHARE: usize = 64;

const ASSISTED_SECONDS: Seconds = 2;

/// How far the compressors are behind.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lag {
    None,
    /// Writes that lack room compress, and so hold the backlog about here.
    Slight,
    Far,
}

impl Lag {
    /// With a `backlog` of plain values in this much `memory`.
    pub fn of(backlog: usize, memory: usize) -> Self {
        match memory / BACKLOG_SHARE {
            share if backlog > 2 * share => Self::Far,
            share if backlog > share => Self::Slight,
            _ => Self::None,
        }
    }
}

/// What the compressors share with each other, the shards and the statistics.
#[derive(Default)]
pub struct Compression {
    /// Values under these are never compressed, nor trained on.
    pub plain_keys: ArcSwap<KeyPatterns>,
    pub dictionaries: Dictionaries,
    /// Changes at each flush, which must also drop what was learned from the values.
    pub(super) generation: AtomicU64,
    families: Mutex<Families>,
    /// Derived from `families`, and published under their lock.
    codebook: ArcSwap<Codebook>,
    /// Whether the codebook has any encoder. Every write reads it.
    has_encoders: AtomicBool,
    /// Held during a training, so that only one has its samples in memory.
    training: Mutex<()>,
    /// Until then a compressor counts as running, with values that may compress.
    expects_gain_until: AtomicU32,
    /// Until then writes count as compressing to make their room.
    assisted_until: AtomicU32,
    /// Until then the compressors count as saturated, and writes compress their own values.
    saturated_until: AtomicU32,
    has_sampled_reads: AtomicBool,
    /// The sum of the [`WorkingMemory`]s.
    working_memory: Arc<AtomicUsize>,
    pub cpu_nanos: AtomicU64,
}

impl Compression {
    pub fn new(plain_keys: KeyPatterns) -> Self {
        Self { plain_keys: ArcSwap::from_pointee(plain_keys), ..Self::default() }
    }

    pub fn memory(&self) -> usize {
        self.dictionaries.memory() + self.codebook.load().memory() + self.working_memory.load(Relaxed)
    }

    pub fn cpu_seconds(&self) -> f64 {
        self.cpu_nanos.load(Relaxed) as f64 / 1e9
    }

    pub fn expects_gain(&self, now: Seconds) -> bool {
        now < self.expects_gain_until.load(Relaxed)
    }

    pub fn is_assisted(&self, now: Seconds) -> bool {
        now < self.assisted_until.load(Relaxed)
    }

    fn report_assistance(&self, now: Seconds) {
        if self.assisted_until.load(Relaxed) < now + ASSISTED_SECONDS {
            self.assisted_until.store(now + ASSISTED_SECONDS, Relaxed);
        }
    }

    #[inline(always)]
    fn is_saturated(&self, now: Seconds) -> bool {
        now < self.saturated_until.load(Relaxed)
    }

    /// `None` between a flush and a compressor's next step.
    fn codebook(&self) -> Option<Guard<Arc<Codebook>>> {
        Some(self.codebook.load()).filter(|codebook| self.is_current(codebook.generation))
    }

    fn is_current(&self, generation: u64) -> bool {
        self.generation.load(Relaxed) == generation
    }

    fn publish(&self, families: &Families) {
        let codebook = families.codebook();
        self.has_encoders.store(codebook.has_encoders(), Relaxed);
        self.codebook.store(Arc::new(codebook));
    }
}

impl Store {
    /// The plain items that wait for a compressor, and their memory. None do while memory is plentiful, or while
    /// nothing compresses.
    pub fn compression_backlog(&self, usage: &Usage) -> (usize, usize) {
        let is_wanted = self.fullness() >= MIN_FULLNESS && self.compression.families.lock().may_gain();
        if is_wanted { (usage.backlog_items, usage.backlog_bytes) } else { (0, 0) }
    }

    /// The share of the memory that is in use, or all if the system grants no more.
    fn fullness(&self) -> f32 {
        if crate::memory::is_short() { 1.0 } else { self.budget.fullness() }
    }
}

/// Buffers and tables, which count against the memory limit until this is dropped.
struct WorkingMemory {
    total: Arc<AtomicUsize>,
    bytes: usize,
}

impl WorkingMemory {
    fn new(compression: &Compression) -> Self {
        Self { total: Arc::clone(&compression.working_memory), bytes: 0 }
    }

    fn set(&mut self, bytes: usize) {
        self.total.fetch_add(bytes.wrapping_sub(std::mem::replace(&mut self.bytes, bytes)), Relaxed);
    }
}

impl Drop for WorkingMemory {
    fn drop(&mut self) {
        self.set(0);
    }
}
