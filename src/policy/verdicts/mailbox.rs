//! What one shard and the learner leave for each other.

use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;

use super::Verdict;
use super::tickets::MOST_PENDING;
use crate::policy::Residents;

/// The size of a cache, or of one shard.
#[derive(Clone, Copy, Default)]
pub struct Extent {
    pub capacity: u64,
    pub items: usize,
    pub items_when_full: usize,
}

#[derive(Default)]
pub struct Mailbox {
    verdicts: Mutex<Vec<Verdict>>,
    has_mail: AtomicBool,
    capacity: AtomicU64,
    items: AtomicUsize,
    items_when_full: AtomicUsize,
    flushes: AtomicU32,
}

impl Mailbox {
    /// Far from the tickets issued before the shard was flushed, whose verdicts may yet come.
    pub fn first_ticket(&self) -> u32 {
        self.flushes.fetch_add(1, Relaxed).wrapping_mul(0x9e37_79b9)
    }

    pub fn report(&self, residents: &dyn Residents) {
        self.capacity.store(residents.capacity(), Relaxed);
        self.items.store(residents.count(), Relaxed);
        self.items_when_full.store(residents.count_when_full(), Relaxed);
    }

    pub fn total_extent<'a>(mailboxes: impl Iterator<Item = &'a Self>) -> Extent {
        mailboxes.fold(Extent::default(), |sum, mailbox| Extent {
            capacity: sum.capacity + mailbox.capacity.load(Relaxed),
            items: sum.items + mailbox.items.load(Relaxed),
            items_when_full: sum.items_when_full + mailbox.items_when_full.load(Relaxed),
        })
    }

    pub fn post(&self, new: &[Verdict]) {
        let mut verdicts = self.verdicts.lock();
        if !new.is_empty() && verdicts.len() < MOST_PENDING {
            verdicts.extend_from_slice(new);
            self.has_mail.store(true, Relaxed);
        }
    }

    /// Never waits: if the learner is posting, the mail is collected at the next request.
    #[inline]
    pub fn collect(&self) -> Option<Vec<Verdict>> {
        let mut verdicts = self.has_mail.load(Relaxed).then(|| self.verdicts.try_lock())??;
        self.has_mail.store(false, Relaxed);
        Some(std::mem::take(&mut *verdicts))
    }
}
