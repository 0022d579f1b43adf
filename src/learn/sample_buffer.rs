//! Batches a shard's samples for the learner.

use std::sync::Arc;

type Deliver<S> = dyn Fn(usize, &mut Vec<S>) + Send + Sync;

/// A handle on a running learner, which stops when this and all its buffers are dropped.
pub struct LearnerHandle<S> {
    deliver: Arc<Deliver<S>>,
}

impl<S> LearnerHandle<S> {
    /// `deliver` must leave the batch empty.
    pub(super) fn new(deliver: impl Fn(usize, &mut Vec<S>) + Send + Sync + 'static) -> Self {
        Self { deliver: Arc::new(deliver) }
    }

    /// A buffer for one shard, which delivers `batch_size` samples at a time.
    pub fn sample_buffer(&self, shard: usize, batch_size: usize) -> SampleBuffer<S> {
        SampleBuffer {
            deliver: Arc::clone(&self.deliver),
            shard,
            batch_size,
            batch: Vec::with_capacity(batch_size),
        }
    }
}

pub struct SampleBuffer<S> {
    deliver: Arc<Deliver<S>>,
    shard: usize,
    batch_size: usize,
    batch: Vec<S>,
}

impl<S> SampleBuffer<S> {
    #[inline]
    pub fn push(&mut self, sample: S) {
        self.batch.push(sample);
        if self.batch.len() >= self.batch_size {
            self.flush();
        }
    }

    /// How many samples the batch holds.
    pub fn waiting(&self) -> usize {
        self.batch.len()
    }

    /// Delivers the batch, full or not.
    #[cold]
    pub fn flush(&mut self) {
        (self.deliver)(self.shard, &mut self.batch);
    }

    pub fn memory(&self) -> usize {
        self.batch_size * size_of::<S>()
    }
}
