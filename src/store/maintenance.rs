//! Background work: reclaiming expired items, freeing flushed ones, and returning idle pages to the system.
//!
//! Every step does a little of each duty, so a backlog in one delays no other.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::{Duration, Instant};

use super::compress::{Lag, Savings};
use super::tap::ShardStatus;
use super::{Seconds, Store, Wakeup};
use crate::memory::{prefault_region, release_freed_heap, release_idle_pages, restore_huge_page};
use crate::policy::Residents;
use crate::time;

/// Every shard is visited this often.
const PERIOD: Duration = Duration::from_millis(100);
/// A step takes about 0.1 ms, with a pause after it, because a worker may be waiting for the lock or for this core.
const ITEMS_PER_STEP: usize = 64;
const SHARDS_PER_STEP: usize = 64;
const PAUSE: Duration = Duration::from_micros(100);
/// Idle pages up to this, and 1/256 of the limit, are kept: releasing them splits huge pages.
const SPARE_BYTES: usize = 2 << 20;
const MAX_PREFAULTED_BYTES: usize = 16 << 20;
/// The two links of its list.
const LRU_BYTES_PER_ITEM: usize = 8;

type Garbage = Box<dyn Send>;

/// Hands values that are slow to drop to the maintenance thread.
#[derive(Clone)]
pub struct DeferredDrop(Sender<Garbage>, Arc<Wakeup>);

impl DeferredDrop {
    pub fn new() -> (Self, Maintenance) {
        let ((sender, garbage), wakeup) = (channel(), Arc::<Wakeup>::default());
        let maintenance = Maintenance {
            garbage,
            wakeup: Arc::clone(&wakeup),
            has_freed: false,
            next_round: time::now(),
            unvisited: 0..0,
            uncompressed: 0,
            savings: Savings::default(),
            limit: 0,
            reserved: 0,
            next_backlog: 0,
            backlogs_left: 0,
        };
        (Self(sender, wakeup), maintenance)
    }

    pub fn discard(&self, garbage: impl Send + 'static, bytes: usize) {
        // Small values are dropped at once, so that repeated flushes cannot fill the queue.
        if bytes > 1 << 20 {
            self.0.send(Box::new(garbage)).ok();
            self.1.wake();
        }
    }
}

pub struct Maintenance {
    garbage: Receiver<Garbage>,
    pub wakeup: Arc<Wakeup>,
    has_freed: bool,
    next_round: Instant,
    /// The rest of the current round.
    unvisited: Range<usize>,
    /// The memory of the plain values that await compression, and what others have saved, in the shards that it has
    /// visited.
    uncompressed: usize,
    savings: Savings,
    /// The memory limit that is in force.
    limit: usize,
    /// What the policy's learner takes, among other things.
    reserved: usize,
    /// The shards take turns with their expired items, until as many as this have had none in a row.
    next_backlog: usize,
    backlogs_left: usize,
}

impl Maintenance {
    /// `reserved` bytes of the limit are in use outside the store. Returns how long to pause before the next step.
    pub fn step(&mut self, store: &Store, now: Seconds, reserved: usize) -> Duration {
        if self.unvisited.is_empty() && self.next_round <= time::now() {
            self.start_round(store, reserved);
        }
        self.work(store, now).unwrap_or_else(|| self.next_round.saturating_duration_since(time::now()))
    }

    /// Returns how long to pause, or `None` if nothing is left until the next round.
    pub(super) fn work(&mut self, store: &Store, now: Seconds) -> Option<Duration> {
        self.visit_shards(store, now);
        self.reduce_backlog(store);
        let has_garbage = self.drop_garbage();
        if (self.may_evict(store, now) && repay_overdraft(store)) || self.backlogs_left > 0 {
            Some(PAUSE)
        } else {
            (has_garbage || !self.unvisited.is_empty()).then_some(Duration::ZERO)
        }
    }

    /// A lowered limit is met by compression first, as far as that could meet it.
    fn may_evict(&self, store: &Store, now: Seconds) -> bool {
        let is_behind = Lag::of(self.uncompressed, store.memory_limit()) == Lag::Far;
        let could_fit = store.budget.overdraft() <= self.savings.most_saved_of(self.uncompressed);
        // Uploads that are about to be compressed return their loans.
        let is_brief = store.budget.overdraft() <= store.budget.lent() && store.compression.is_assisted(now);
        self.unvisited.is_empty()
            && !(is_brief || (is_behind && could_fit && store.compression.expects_gain(now)))
    }

    pub(super) fn start_round(&mut self, store: &Store, reserved: usize) {
        self.reserved = reserved;
        // Until new `keep` patterns have reached all items, a lower limit would evict some that they name.
        let wanted = store.memory_limit();
        if wanted > self.limit || !store.is_reclassifying() {
            self.limit = wanted;
        }
        let (limit, reserved) = (
            self.limit + upgrade_margin(store),
            reserved
                + store.families.runtime.memory()
                + store.compression.memory()
                + store.flash_memory()
                + store.warm_up.memory(),
        );
        // The learners never take more than half of the limit from the shards.
        store.budget.set_total(limit.saturating_sub(reserved).max(limit / 2));
        if let Some(flash) = &store.flash {
            flash.check_writer();
        }
        (self.uncompressed, self.savings) = Default::default();
        (self.next_round, self.unvisited) = (time::now() + store.clock.until_next(PERIOD), 0..store.shards());
    }

    fn visit_shards(&mut self, store: &Store, now: Seconds) {
        for number in self.unvisited.by_ref().take(SHARDS_PER_STEP) {
            let shard = &mut *store.shards.lock(number);
            shard.advance_to(now);
            let beyond_lru = shard.policy.memory().saturating_sub(LRU_BYTES_PER_ITEM * shard.items.count());
            shard.tap.policy_overhead = beyond_lru + self.reserved / store.shards();
            shard.tap.deliver(ShardStatus::of(&shard.items));
            shard.classifier.flush();
            self.uncompressed += shard.items.backlog.plain_bytes();
            self.savings += shard.items.dictionaries.savings;
            if shard.maintain(1) > 0 {
                self.backlogs_left = store.shards();
            }
        }
    }

    fn reduce_backlog(&mut self, store: &Store) {
        let mut limit = ITEMS_PER_STEP;
        for _ in 0..SHARDS_PER_STEP {
            if self.backlogs_left == 0 || limit == 0 {
                return;
            }
            self.next_backlog = (self.next_backlog + 1) % store.shards();
            limit -= store.shards.lock(self.next_backlog).maintain(limit);
            self.backlogs_left = if limit == 0 { store.shards() } else { self.backlogs_left - 1 };
        }
    }

    /// Drops what one shard held. Returns whether there was any.
    fn drop_garbage(&mut self) -> bool {
        let has_garbage = self.garbage.try_recv().is_ok();
        if std::mem::replace(&mut self.has_freed, has_garbage) && !has_garbage {
            release_freed_heap();
        }
        has_garbage
    }
}

/// The items of a full cache need a little more memory in the next process, where they fall into other shards, and
/// each shard holds some that it has yet to use. That is lent until writes would have to evict anyway.
fn upgrade_margin(store: &Store) -> usize {
    let has_margin = &store.warm_up.has_margin;
    let is_full = store.budget.free() <= store.flash.as_ref().map_or(0, |flash| flash.headroom() as isize);
    if (is_full || !store.evicts) && !store.warm_up.is_upgrading() {
        has_margin.store(false, Relaxed);
    }
    if has_margin.load(Relaxed) { store.memory_limit() / 128 } else { 0 }
}

/// Evicts toward a lowered limit. Returns whether there is more to evict.
fn repay_overdraft(store: &Store) -> bool {
    let owed = store.budget.overdraft();
    let oldest = (owed > 0 && store.evicts_for_overdraft()).then(|| store.budget.oldest_shard(None));
    let Some(number) = oldest.flatten() else { return false };
    let mut shard = store.shards.lock(number);
    let slice = shard.memory() / shard.items.count().max(1) * ITEMS_PER_STEP;
    let bytes = owed.min(slice).min(shard.allowance.chunk.max(1));
    shard.release(bytes);
    true
}

/// Returns one region of idle pages to the system, or mends one huge page. During an upgrade it also keeps pages ready
/// for the items to come. Returns how long to pause after that.
pub fn manage_pages(store: &Store) -> Duration {
    let (spare, is_upgrading) = (SPARE_BYTES + store.memory_limit() / 256, store.warm_up.is_upgrading());
    // A deletion by pattern takes one core already, and frees pages all over, which cost less to release at its end.
    let may_release = store.scans.deleting().is_none();
    let has_worked = (is_upgrading && prefault_region(spare.min(MAX_PREFAULTED_BYTES)))
        || (may_release && (release_idle_pages(spare) || restore_huge_page()));
    if has_worked || is_upgrading { PAUSE } else { store.clock.until_next(PERIOD) }
}
