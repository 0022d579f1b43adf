//! Background work: reclaiming expired items, freeing flushed ones, and returning idle pages to the system.

use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::Duration;

use super::{Seconds, Store};
use crate::memory::{release_freed_heap, release_idle_pages, restore_huge_page};
use crate::policy::Residents;

const INTERVAL: Duration = Duration::from_millis(100);
/// Work is done in slices of about 0.1 ms with a pause after each, because a worker may be waiting for the
/// lock or for this core.
const ITEMS_PER_SLICE: usize = 64;

const PAUSE: Duration = Duration::from_micros(100);
/// Per shard and round, so that no shard starves.
const MAX_SLICES: usize = 64;
/// Idle pages up to this, and 1/256 of the limit, are kept: releasing them splits huge pages.
const SPARE_BYTES: usize = 2 << 20;

type Garbage = Box<dyn Send>;

/// Hands values that are slow to drop to the maintenance thread.
#[derive(Clone)]
pub struct DeferredDrop(Sender<Garbage>);

impl DeferredDrop {
    pub fn new() -> (Self, Maintenance) {
        let (sender, garbage) = channel();
        (Self(sender), Maintenance { garbage })
    }

    pub fn discard(&self, garbage: impl Send + 'static, bytes: usize) {
        // Small values are dropped at once, so that repeated flushes cannot fill the queue.
        if bytes > 1 << 20 {
            self.0.send(Box::new(garbage)).ok();
        }
    }
}

pub struct Maintenance {
    garbage: Receiver<Garbage>,
}

impl Maintenance {
    /// Sleeps until the next round is due.
    pub fn wait(&self) {
        if let Ok(garbage) = self.garbage.recv_timeout(INTERVAL) {
            self.drop_garbage(Some(garbage));
        }
    }

    fn drop_garbage(&self, first: Option<Garbage>) {
        if first.into_iter().chain(self.garbage.try_iter()).count() > 0 {
            release_freed_heap();
        }
    }

    /// One round. `reserved` bytes of the limit are in use outside the shards. Returns whether work is left.
    pub fn run(&self, store: &Store, now: Seconds, reserved: usize) -> bool {
        let (limit, reserved) = (
            store.memory_limit(),
            reserved + store.families.runtime.memory() + store.compression.memory() + store.flash_memory(),
        );
        // The learners never take more than half of the limit from the shards.
        store.budget.set_total(limit.saturating_sub(reserved).max(limit / 2));
        if let Some(flash) = &store.flash {
            flash.check_writer();
        }
        let mut has_work = false;
        for number in 0..store.shards.len() {
            self.drop_garbage(None);
            has_work |= in_slices(|| {
                let mut shard = store.shards.lock(number);
                shard.advance_to(now);
                let status = shard.items.status();
                shard.tap.deliver(status);
                shard.classifier.flush();
                shard.maintain(ITEMS_PER_SLICE)
            });
        }
        has_work |= in_slices(|| repay_slice(store));
        in_slices(|| release_idle_pages(SPARE_BYTES + limit / 256) || restore_huge_page()) || has_work
    }
}

/// Evicts toward a lowered limit. Returns whether there is more to evict.
fn repay_slice(store: &Store) -> bool {
    let (owed, oldest) = (store.budget.overdraft(), store.budget.oldest_shard(None));
    let Some(number) = oldest.filter(|_| owed > 0 && store.evicts_for_overdraft()) else { return false };
    let mut shard = store.shards.lock(number);
    let slice = shard.memory() / shard.items.count().max(1) * ITEMS_PER_SLICE;
    let bytes = owed.min(slice).min(shard.allowance.chunk.max(1));
    shard.release(bytes);
    true
}

/// `slice` and this function both return whether work is left.
fn in_slices(mut slice: impl FnMut() -> bool) -> bool {
    for _ in 0..MAX_SLICES {
        if !slice() {
            return false;
        }
        std::thread::sleep(PAUSE);
    }
    true
}
