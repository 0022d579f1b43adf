//! Work that no request should wait for: reclaiming expired items, freeing flushed ones, and giving
//! idle pages back to the system.

use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::Duration;

use parking_lot::MutexGuard;

use super::{Padded, Seconds, Store};
use crate::memory::{PAGE_SIZE, release_idle_pages};

const INTERVAL: Duration = Duration::from_millis(100);
/// Items removed before a waiting request gets the lock.
const STEP: usize = 32;
const SPARE_PAGES: usize = (2 << 20) / PAGE_SIZE;

type Rubbish = Box<dyn Send>;

/// Takes what would be slow to drop.
#[derive(Clone)]
pub struct Bin(Sender<Rubbish>);

impl Bin {
    pub fn new() -> (Self, Maintenance) {
        let (sender, rubbish) = channel();
        (Self(sender), Maintenance { rubbish })
    }

    pub fn discard(&self, rubbish: impl Send + 'static, bytes: usize) {
        // Small things are dropped here, so that a stream of flushes cannot pile them up.
        if bytes > 1 << 20 {
            self.0.send(Box::new(rubbish)).ok();
        }
    }
}

pub struct Maintenance {
    rubbish: Receiver<Rubbish>,
}

impl Maintenance {
    /// Sleeps until the next round is due.
    pub fn wait(&self) {
        self.rubbish.recv_timeout(INTERVAL).ok();
    }

    /// One round. `reserved` bytes of the limit are in use outside the shards.
    pub fn run(&self, store: &Store, now: Seconds, reserved: usize) {
        let limit = store.memory_limit();
        // However much the learner takes, a cache remains.
        let budget = limit.saturating_sub(reserved).max(limit / 2) / store.shards.len();
        for Padded(shard) in &store.shards {
            self.rubbish.try_iter().for_each(drop);
            let mut shard = shard.lock();
            shard.budget = budget;
            shard.advance_to(now);
            while (0..STEP).all(|_| shard.tidy_one()) {
                MutexGuard::bump(&mut shard);
            }
        }
        while release_idle_pages(SPARE_PAGES, SPARE_PAGES) == SPARE_PAGES {}
    }
}
