//! One thread's handle on the store, for one batch of requests.

use super::budget::Loan;
use super::shard::Shard;
use super::shards::LockedShards;
use super::stats::events::Events;
use super::{Counters, Expiry, FillTimer, Key, Seconds, Store};
use crate::policy::{Micros, Slot};

/// Holds the last shard's lock until another is needed, so a run of keys in one shard locks once.
pub(super) struct Locks<'s> {
    store: &'s Store,
    now: Seconds,
    locked: Option<LockedShards<'s>>,
    /// The slot that the lookahead predicts for the next key.
    pub predicted_slot: Slot,
}

impl Locks<'_> {
    #[inline(always)]
    pub fn shard_of(&mut self, key: Key) -> &mut Shard {
        let predicted_slot = self.predicted_slot;
        let shard = self.shard(self.store.shard_of(key.hash));
        shard.predicted_slot = predicted_slot;
        shard
    }

    #[inline(always)]
    pub fn shard(&mut self, number: usize) -> &mut Shard {
        if self.locked.as_ref().is_none_or(|locked| !locked.covers(number)) {
            return self.switch_to(number);
        }
        self.locked.as_mut().expect("a lock is held").shard(number)
    }

    #[inline(always)]
    pub fn prefetch(&self, number: usize) {
        self.store.shards.prefetch_lock(number);
    }

    #[inline(never)]
    fn switch_to(&mut self, number: usize) -> &mut Shard {
        // Unlock first: no thread ever holds two locks.
        self.locked = None;
        let locked = self.locked.insert(self.store.shards.lock_group(number));
        locked.shards().iter_mut().for_each(|shard| shard.advance_to(self.now));
        locked.shard(number)
    }
}

pub struct StoreHandle<'s> {
    pub(super) locks: Locks<'s>,
    pub(super) counters: &'s Counters,
    pub(super) events: Events<'s>,
    /// When the batch began.
    pub(super) micros: Micros,
    pub fill_timer: FillTimer,
}

impl<'s> StoreHandle<'s> {
    /// No other thread may write to `counters`.
    pub fn new(store: &'s Store, counters: &'s Counters, now: Seconds) -> Self {
        Self {
            locks: Locks { store, now, locked: None, predicted_slot: Slot::MAX },
            counters,
            events: Events { watchers: &store.watchers, client: 0 },
            micros: 0,
            fill_timer: FillTimer::default(),
        }
    }

    /// Names the connection in the lines that `watch` logs.
    #[inline]
    pub fn for_client(mut self, client: u64) -> Self {
        self.events.client = client;
        self
    }

    /// Times the batch's fills, with the timer that its connection's last batch left.
    #[inline]
    pub fn timing_fills(self, micros: Micros, fill_timer: FillTimer) -> Self {
        Self { micros, fill_timer, ..self }
    }

    pub fn store(&self) -> &'s Store {
        self.locks.store
    }

    #[inline]
    pub fn now(&self) -> Seconds {
        self.locks.now
    }

    #[inline]
    pub fn expiry(&self, exptime: i64) -> Expiry {
        Expiry::from_exptime(exptime, self.locks.now)
    }

    /// Counts `bytes` of an upload against the memory limit, evicting for them if need be. `None` while other
    /// uploads hold too much of it.
    pub fn borrow_memory(&mut self, bytes: usize) -> Option<Loan> {
        let loan = self.store().budget.lend(bytes)?;
        self.repay(bytes, None);
        Some(loan)
    }

    /// Must follow a write that may have grown the key's shard.
    #[inline(always)]
    pub(super) fn settle(&mut self, key: Key) {
        let allowance = &mut self.locks.shard_of(key).allowance;
        if allowance.overdrawn > 0 {
            let bytes = std::mem::take(&mut allowance.overdrawn);
            self.repay(bytes, Some(self.store().shard_of(key.hash)));
        }
    }

    /// Evicts from the oldest shards until up to `bytes` of the budget's overdraft is repaid. It goes a chunk
    /// at a time, so that a large value's cost is spread over them.
    #[cold]
    pub(super) fn repay(&mut self, mut bytes: usize, except: Option<usize>) {
        let store = self.store();
        while let owed @ 1.. = bytes.min(store.budget.overdraft())
            && store.evicts_for_overdraft()
            && let Some(number) = store.budget.oldest_shard(except)
        {
            let shard = self.locks.shard(number);
            bytes = bytes.saturating_sub(shard.release(owed.min(shard.allowance.chunk)).max(1));
        }
    }

    /// Must precede any other use of the store by this thread.
    pub fn unlock(&mut self) {
        self.locks.locked = None;
    }
}
