//! The four sketches of one frame, and the 38 features read from them.
//!
//! Counts are divided by the cache's items, and time is in requests per item, so that one model
//! serves every size. A change to any feature needs a new `model::FORMAT`.

use crate::sketch::{CountMin, HyperLogLog, ISketch, SpaceSaving};

const INDICATORS: usize = 6;
const BINS: usize = 32;
pub const FEATURES: usize = INDICATORS + BINS;

pub type Features = [f32; FEATURES];

/// The resolution of gaps: ticks in one request per item.
const TICKS: f64 = 65_536.0;
/// Sketches are sized for at least this many items.
const MIN_ITEMS: usize = 16;

pub struct Frame {
    items: usize,
    frequent: SpaceSaving,
    distinct: HyperLogLog,
    counts: CountMin,
    gaps: ISketch,
    /// How many keys have reached each count, from one up.
    reached: [u32; BINS],
}

impl Frame {
    /// For a cache that holds `items` of the keys to be recorded.
    pub fn new(items: usize) -> Self {
        let size = items.max(MIN_ITEMS);
        Self {
            items: items.max(1),
            frequent: SpaceSaving::new(size),
            distinct: HyperLogLog::new(11),
            counts: CountMin::new(3, 32 * size),
            gaps: ISketch::new(size, 2 * size),
            reached: [0; BINS],
        }
    }

    pub fn items(&self) -> usize {
        self.items
    }

    pub fn memory(&self) -> usize {
        self.frequent.memory() + self.distinct.memory() + self.counts.memory() + self.gaps.memory()
    }

    pub fn record(&mut self, key: u64, now: f64) {
        self.frequent.record(key);
        self.distinct.record(key);
        self.gaps.record(key, (now * TICKS) as u64);
        if let Some(keys) = self.reached.get_mut(usize::from(self.counts.record(key)) - 1) {
            *keys += 1;
        }
    }

    /// The features of a frame that has lasted `length`. Each is of the order of one.
    pub fn features(&self, length: f64) -> Features {
        let (items, length) = (self.items as f32, length as f32);
        // A heavy hitter's guaranteed count is above the mean number of requests per item.
        let sure_counts =
            self.frequent.counters().iter().map(|counter| (counter.count - counter.error) as f32);
        let (heavy, sum, max) = (sure_counts.filter(|&count| count > length.max(1.0)))
            .fold((0.0f32, 0.0, 0.0f32), |(heavy, sum, max), count| {
                (heavy + 1.0, sum + count, max.max(count))
            });

        // An empty table entry represents a key that did not return within the frame.
        let mean_gap = |keys: usize| {
            let gaps = self.gaps.gaps().map(|ticks| ticks as f32 / TICKS as f32);
            gaps.chain(std::iter::repeat(length)).take(keys).sum::<f32>() / keys as f32
        };

        let indicators = [
            compress(heavy / items, 0.002),
            compress(max / length, 1.0),
            compress(sum / heavy.max(1.0) / length, 0.2),
            compress(self.distinct.estimate() as f32 / items, 0.1) * 2.0 - 2.0,
            // The minimum gap is one request in nearly every frame, so it would only encode the cache's
            // size.
            compress(mean_gap(self.items.div_ceil(8)), 0.005),
            compress(mean_gap(self.items), 0.02),
        ];
        std::array::from_fn(|index| match index.checked_sub(INDICATORS) {
            None => indicators[index],
            Some(bin) => compress(self.keys_in(bin) as f32 / items, 0.01),
        })
    }

    /// The keys seen `bin + 1` times; in the last bin, at least so many.
    fn keys_in(&self, bin: usize) -> u32 {
        self.reached[bin].saturating_sub(self.reached.get(bin + 1).copied().unwrap_or(0))
    }
}

/// Logarithmic above `unit`, and zero at zero.
fn compress(value: f32, unit: f32) -> f32 {
    (value / unit).ln_1p() / 4.0
}
