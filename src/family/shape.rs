//! A shape is a sequence of words, with a few of the sampled keys that have it.

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

/// The distinct keys that a word needs, to be literal. A shape counts no further.
pub const MIN_KEYS: usize = 16;
const EXAMPLES: usize = 4;

/// Snapshots hold it as JSON.
#[derive(Default, Deserialize, Serialize)]
pub struct Shape {
    /// At least one. They are the earliest, but for the last, which is the latest.
    pub examples: Vec<Box<[u8]>>,
    /// Fingerprints of up to [`MIN_KEYS`] distinct keys.
    keys: Vec<u16>,
    pub last_seen: u64,
}

impl Shape {
    pub fn distinct_keys(&self) -> usize {
        self.keys.len()
    }

    /// Returns whether the key was counted as a new one.
    pub fn add(&mut self, key: &[u8]) -> bool {
        let fingerprint = xxh3_64(key) as u16;
        if self.keys.len() >= MIN_KEYS || self.keys.contains(&fingerprint) {
            return false;
        }
        self.keys.push(fingerprint);
        self.examples.truncate(EXAMPLES - 1);
        self.examples.push(key.into());
        true
    }
}
