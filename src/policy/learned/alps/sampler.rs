//! Samples keys for the learner, so that it sees a small cache whatever the real size.

use crate::policy::Residents;
use crate::sketch::KeySample;

/// Requests between updates of the sampling rate.
const RESIZE_EVERY: u32 = 256;

/// A request for a sampled key.
#[derive(Clone, Copy, Debug)]
pub struct Sample {
    pub key: u64,
    /// The shard's requests since its last sample, divided by the items it holds when full.
    pub elapsed: f32,
    /// How many sampled keys the whole cache holds when full.
    pub items: u32,
    /// The item's size, and the capacity that the sampled keys would have.
    #[cfg_attr(not(feature = "train"), allow(dead_code))]
    pub size: u32,
    #[cfg_attr(not(feature = "train"), allow(dead_code))]
    pub capacity: u64,
}

pub struct Sampler {
    shards: usize,
    max_items: usize,
    salt: u64,
    /// The items in this shard when full. Zero until it has held one.
    shard_items: usize,
    sample: KeySample,
    since_sample: u32,
    until_resize: u32,
}

impl Sampler {
    /// Samples so that about `max_items` sampled keys fit in all `shards` together.
    pub fn new(shards: usize, max_items: usize, salt: u64) -> Self {
        Self {
            shards,
            max_items,
            salt,
            shard_items: 0,
            sample: KeySample::NONE,
            since_sample: 0,
            until_resize: 0,
        }
    }

    #[inline]
    pub fn request(&mut self, hash: u64, size: u32, residents: &dyn Residents) -> Option<Sample> {
        if self.until_resize == 0 {
            self.resize(residents)?;
        }
        self.until_resize -= 1;
        self.since_sample = self.since_sample.saturating_add(1);
        self.sample.contains_remixed(hash ^ self.salt).then(|| Sample {
            key: hash,
            size,
            capacity: ((residents.capacity() * self.shards as u64) as f64 * self.sample.rate()) as u64,
            elapsed: std::mem::take(&mut self.since_sample) as f32 / self.shard_items as f32,
            items: self.shard_items.saturating_mul(self.shards).min(self.max_items) as u32,
        })
    }

    #[cold]
    fn resize(&mut self, residents: &dyn Residents) -> Option<()> {
        self.shard_items = Some(residents.count_when_full()).filter(|&items| items > 0)?;
        self.sample =
            KeySample::with_rate(self.max_items as f64 / (self.shard_items as f64 * self.shards as f64));
        // The mean size is unreliable while there are few items.
        self.until_resize = RESIZE_EVERY.min(residents.count() as u32);
        Some(())
    }
}
