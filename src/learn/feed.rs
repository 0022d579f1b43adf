//! A shard's end of the way to the learner.

use std::sync::Arc;

type Deliver<S> = dyn Fn(usize, &mut Vec<S>) + Send + Sync;

/// A running learner. It stops when this and all its feeds are gone.
pub struct Link<S> {
    deliver: Arc<Deliver<S>>,
}

impl<S> Link<S> {
    /// `deliver` must leave the batch empty.
    pub(super) fn new(deliver: impl Fn(usize, &mut Vec<S>) + Send + Sync + 'static) -> Self {
        Self { deliver: Arc::new(deliver) }
    }

    /// A feed for one shard, that delivers `batch_size` samples at a time.
    pub fn feed(&self, shard: usize, batch_size: usize) -> Feed<S> {
        Feed { deliver: Arc::clone(&self.deliver), shard, batch_size, batch: Vec::with_capacity(batch_size) }
    }
}

pub struct Feed<S> {
    deliver: Arc<Deliver<S>>,
    shard: usize,
    batch_size: usize,
    batch: Vec<S>,
}

impl<S> Feed<S> {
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
