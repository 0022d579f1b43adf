//! Summaries of a stream of keys in bounded memory. A key is a hash, uniform in all its bits.
#![cfg_attr(not(feature = "onnx"), allow(dead_code, unused_imports, reason = "most serve `alps` alone"))]

mod count_min;
mod hyper_log_log;
mod isketch;
mod key_sample;
mod space_saving;
mod tiny_lfu;

pub use count_min::CountMin;
pub use hyper_log_log::HyperLogLog;
pub use isketch::ISketch;
pub use key_sample::KeySample;
pub use space_saving::SpaceSaving;
pub use tiny_lfu::TinyLfu;

type KeyMap<V> = hashbrown::HashMap<u64, V, foldhash::fast::FixedState>;

#[cfg(test)]
mod tests {
    use super::KeyMap;

    pub fn key(number: u64) -> u64 {
        xxhash_rust::xxh3::xxh3_64(&number.to_le_bytes())
    }

    /// Key `n` comes about `1 / n` as often as the first.
    pub fn skewed_keys(length: usize) -> Vec<u64> {
        let mut random = fastrand::Rng::with_seed(1);
        (0..length).map(|_| key(100_000f64.powf(random.f64()) as u64)).collect()
    }

    pub fn counts(keys: &[u64]) -> KeyMap<u32> {
        let mut counts = KeyMap::default();
        keys.iter().for_each(|&key| *counts.entry(key).or_default() += 1);
        counts
    }
}
