//! Work that no request should wait for: reclaiming expired items, freeing flushed ones, and giving
//! idle pages back to the system.

use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::Duration;

use super::{Seconds, Store};
use crate::memory::{PAGE_SIZE, release_idle_pages};

const INTERVAL: Duration = Duration::from_millis(100);
/// Work comes in slices of about a tenth of a millisecond, with a rest after each. A worker may be
/// waiting for the lock, or for this very core.
const ITEMS_PER_SLICE: usize = 64;
const PAGES_PER_SLICE: usize = 64;
const REST: Duration = Duration::from_micros(100);
/// For each shard in one round, so that all get their turn.
const MOST_SLICES: usize = 64;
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

    /// One round. `reserved` bytes of the limit are in use outside the shards. Returns whether work is left.
    pub fn run(&self, store: &Store, now: Seconds, reserved: usize) -> bool {
        let limit = store.memory_limit();
        // However much the learner takes, a cache remains.
        let budget = limit.saturating_sub(reserved).max(limit / 2) / store.shards.len();
        let mut has_work = false;
        for number in 0..store.shards.len() {
            self.rubbish.try_iter().for_each(drop);
            has_work |= in_slices(|| {
                let mut shard = store.shards.lock(number);
                shard.budget = budget;
                shard.advance_to(now);
                let moment = shard.items.moment();
                shard.tap.deliver(moment);
                (0..ITEMS_PER_SLICE).all(|_| shard.tidy_one())
            });
        }
        in_slices(|| release_idle_pages(SPARE_PAGES, PAGES_PER_SLICE) == PAGES_PER_SLICE) || has_work
    }
}

/// Both return whether work is left.
fn in_slices(mut slice: impl FnMut() -> bool) -> bool {
    (0..MOST_SLICES).all(|_| slice().then(|| std::thread::sleep(REST)).is_some())
}
