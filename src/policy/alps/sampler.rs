//! Picks the keys that the learner sees, so that any cache looks to it like a small one.

use crate::policy::Residents;

/// Requests between looks at the shard's size.
const RESIZE_EVERY: u32 = 256;

/// A request for a sampled key.
#[derive(Clone, Copy, Debug)]
pub struct Sample {
    pub key: u64,
    /// The shard's requests since its last sample, divided by the items it holds when full.
    pub elapsed: f32,
    /// How many sampled keys the whole cache holds when full.
    pub items: u32,
}

pub struct Sampler {
    shards: usize,
    most_items: usize,
    salt: u64,
    /// The items in this shard when full. Zero until it has held one.
    shard_items: usize,
    highest_sampled: u64,
    since_sample: u32,
    until_resize: u32,
}

impl Sampler {
    /// Samples so that about `most_items` sampled keys fit in all `shards` together.
    pub fn new(shards: usize, most_items: usize, salt: u64) -> Self {
        Self {
            shards,
            most_items,
            salt,
            shard_items: 0,
            highest_sampled: 0,
            since_sample: 0,
            until_resize: 0,
        }
    }

    #[inline]
    pub fn request(&mut self, hash: u64, residents: &dyn Residents) -> Option<Sample> {
        if self.until_resize == 0 {
            self.resize(residents)?;
        }
        self.until_resize -= 1;
        self.since_sample = self.since_sample.saturating_add(1);
        (draw(hash, self.salt) <= self.highest_sampled).then(|| Sample {
            key: hash,
            elapsed: std::mem::take(&mut self.since_sample) as f32 / self.shard_items as f32,
            items: self.shard_items.saturating_mul(self.shards).min(self.most_items) as u32,
        })
    }

    #[cold]
    fn resize(&mut self, residents: &dyn Residents) -> Option<()> {
        self.shard_items = Some(residents.count_when_full()).filter(|&items| items > 0)?;
        self.highest_sampled =
            highest_draw(self.most_items as f64 / (self.shard_items as f64 * self.shards as f64));
        // A few items say little of the mean size.
        self.until_resize = RESIZE_EVERY.min(residents.count() as u32);
        Some(())
    }
}

/// A key's lot, unrelated to the bits that choose its shard or its counters.
#[inline]
pub fn draw(hash: u64, salt: u64) -> u64 {
    (hash ^ salt).wrapping_mul(0xd6e8_feb8_6659_fd93)
}

/// The highest [`draw`] among the given share of all keys.
pub fn highest_draw(share: f64) -> u64 {
    (share * u64::MAX as f64) as u64
}
