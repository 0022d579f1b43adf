//! Splits the shards' samples into frames, for both the server and the trainer.

use super::frame::{Features, Frame};
use super::sampler::Sample;

/// The first frame also yields predictions at an eighth, a quarter and half of its length.
const FIRST_PREDICTION: f64 = 0.125;

/// Time is in requests per item.
pub struct Observer {
    frame: Frame,
    frame_length: f64,
    elapsed: f64,
    next_prediction: f64,
    /// One clock per shard. A key never changes shard, so its gaps are exact however batches interleave.
    clocks: Vec<f64>,
}

impl Observer {
    pub fn new(shards: usize, frame_length: f64) -> Self {
        let next_prediction = FIRST_PREDICTION * frame_length;
        Self { frame: Frame::new(0), frame_length, elapsed: 0.0, next_prediction, clocks: vec![0.0; shards] }
    }

    pub fn memory(&self) -> usize {
        self.frame.memory() + size_of_val(&*self.clocks)
    }

    /// Returns the frame's features when a prediction is due.
    pub fn record(&mut self, shard: usize, sample: Sample) -> Option<Features> {
        let items = sample.items as usize;
        // Early estimates of the cache's size are based on few items.
        let misjudged = items.abs_diff(self.frame.items()) > items / 4;
        if self.elapsed == 0.0 || (misjudged && self.elapsed < FIRST_PREDICTION * self.frame_length / 4.0) {
            self.frame = Frame::new(items);
        }
        self.clocks[shard] += f64::from(sample.elapsed);
        self.elapsed += f64::from(sample.elapsed) / self.clocks.len() as f64;
        self.frame.record(sample.key, self.clocks[shard]);
        if self.elapsed < self.next_prediction {
            return None;
        }
        let features = self.frame.features(self.elapsed);
        if self.elapsed >= self.frame_length {
            self.elapsed = 0.0;
            self.clocks.fill(0.0);
        }
        self.next_prediction = self.frame_length.min(2.0 * self.next_prediction);
        Some(features)
    }
}
