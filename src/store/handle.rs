//! One thread's handle on the store, for one batch of requests.

use super::shard::Shard;
use super::shards::LockedShards;
use super::{Counters, Expiry, Key, Seconds, Store};
use crate::policy::Slot;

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
}

impl<'s> StoreHandle<'s> {
    /// No other thread may write to `counters`.
    pub fn new(store: &'s Store, counters: &'s Counters, now: Seconds) -> Self {
        Self { locks: Locks { store, now, locked: None, predicted_slot: Slot::MAX }, counters }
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

    /// Must precede any other use of the store by this thread.
    pub fn unlock(&mut self) {
        self.locks.locked = None;
    }
}
