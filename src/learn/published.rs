//! Publishes models from the learner to the shards.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use arc_swap::ArcSwapOption;

/// The learner's newest model, if it has one yet.
pub struct Published<M> {
    version: AtomicU64,
    model: ArcSwapOption<M>,
}

impl<M> Published<M> {
    pub fn new() -> Arc<Self> {
        Arc::new(Self { version: AtomicU64::new(0), model: ArcSwapOption::empty() })
    }

    pub fn publish(&self, model: M) {
        self.model.store(Some(Arc::new(model)));
        self.version.fetch_add(1, Ordering::Release);
    }

    pub fn get(&self) -> Option<Arc<M>> {
        self.model.load_full()
    }

    pub fn subscribe(self: &Arc<Self>) -> Subscription<M> {
        Subscription { source: Arc::clone(self), version: 0, model: None }
    }
}

/// A shard's view of [`Published`].
pub struct Subscription<M> {
    source: Arc<Published<M>>,
    version: u64,
    model: Option<Arc<M>>,
}

impl<M> Subscription<M> {
    /// Costs one atomic load, unless the model has changed.
    #[inline(always)]
    pub fn get(&mut self) -> Option<&M> {
        let version = self.source.version.load(Ordering::Acquire);
        if version != self.version {
            self.reload(version);
        }
        self.model.as_deref()
    }

    /// Of the model that [`Subscription::get`] last returned.
    #[inline(always)]
    pub fn version(&self) -> u64 {
        self.version
    }

    #[cold]
    fn reload(&mut self, version: u64) {
        (self.version, self.model) = (version, self.source.model.load_full());
    }
}
