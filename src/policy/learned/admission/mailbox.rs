//! Shared state between one shard and the learner: predictions one way, the shard's size the other.

use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;

use super::Prediction;
use super::tickets::MAX_PENDING;
use crate::policy::Residents;

/// The size of a cache, or of one shard.
#[derive(Clone, Copy, Default)]
pub struct CacheSize {
    pub capacity: u64,
    pub items: usize,
    pub items_when_full: usize,
}

#[derive(Default)]
pub struct Mailbox {
    predictions: Mutex<Vec<Prediction>>,
    has_predictions: AtomicBool,
    capacity: AtomicU64,
    items: AtomicUsize,
    items_when_full: AtomicUsize,
    flushes: AtomicU32,
}

impl Mailbox {
    /// Far from the tickets issued before a flush, whose predictions may still arrive.
    pub fn first_ticket(&self) -> u32 {
        self.flushes.fetch_add(1, Relaxed).wrapping_mul(0x9e37_79b9)
    }

    pub fn report(&self, residents: &dyn Residents) {
        self.capacity.store(residents.capacity(), Relaxed);
        self.items.store(residents.count(), Relaxed);
        self.items_when_full.store(residents.count_when_full(), Relaxed);
    }

    pub fn total_size<'a>(mailboxes: impl Iterator<Item = &'a Self>) -> CacheSize {
        mailboxes.fold(CacheSize::default(), |sum, mailbox| CacheSize {
            capacity: sum.capacity + mailbox.capacity.load(Relaxed),
            items: sum.items + mailbox.items.load(Relaxed),
            items_when_full: sum.items_when_full + mailbox.items_when_full.load(Relaxed),
        })
    }

    pub fn post(&self, new: &[Prediction]) {
        let mut predictions = self.predictions.lock();
        if !new.is_empty() && predictions.len() < MAX_PENDING {
            predictions.extend_from_slice(new);
            self.has_predictions.store(true, Relaxed);
        }
    }

    /// Never blocks: if the learner holds the lock, the next request collects the predictions.
    #[inline]
    pub fn collect(&self) -> Option<Vec<Prediction>> {
        let mut predictions = self.has_predictions.load(Relaxed).then(|| self.predictions.try_lock())??;
        self.has_predictions.store(false, Relaxed);
        Some(std::mem::take(&mut *predictions))
    }
}
