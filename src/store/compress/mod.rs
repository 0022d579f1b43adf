//! Compresses cold values in the background, with a dictionary for each key family. No client can tell.
//!
//! ```text
//! write ─▶ pending bit ─▶ Compressor: gather ─▶ encode, decode, compare ─▶ replace, if unchanged
//!                              │         ▲
//!                  random items └▶ trainer ─▶ Dictionary ◀─ counted by each shard whose items use it
//! read ─▶ decode into the reply ─▶ sampled ─▶ HotItems: made plain again
//! ```

mod codec;
mod compressor;
mod dictionary;
mod families;
pub mod format;
mod gather;
mod hot;
mod quick;
#[cfg(test)]
pub mod tests;
mod trainer;

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

pub use compressor::Compressor;
pub use dictionary::{Dictionaries, Dictionary, DictionaryUses, Savings};
pub use hot::ReadSampler;
pub use quick::QuickEncoder;

/// A shorter value cannot save a size class.
pub const MIN_COMPRESSED_LEN: usize = 32;

/// What the compressor shares with the shards and the statistics.
#[derive(Default)]
pub struct Compression {
    pub dictionaries: Dictionaries,
    /// Changes at each flush, which must also drop what was learned from the values.
    pub(super) generation: AtomicU64,
    /// The compressor's buffers and tables.
    working_memory: AtomicUsize,
    /// Items that it has yet to look at, while memory is short.
    pub backlog: AtomicUsize,
    pub cpu_nanos: AtomicU64,
}

impl Compression {
    pub fn memory(&self) -> usize {
        self.dictionaries.memory() + self.working_memory.load(Relaxed)
    }

    pub fn cpu_seconds(&self) -> f64 {
        self.cpu_nanos.load(Relaxed) as f64 / 1e9
    }
}
