//! Summaries of a stream of keys in bounded memory. A key is a hash, uniform in all its bits.

mod tiny_lfu;

pub use tiny_lfu::TinyLfu;

/// The hash of a test's key.
#[cfg(test)]
fn key(number: u64) -> u64 {
    xxhash_rust::xxh3::xxh3_64(&number.to_le_bytes())
}
