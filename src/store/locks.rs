//! The lock that one thread holds during a batch of requests.

use super::shard::Shard;
use super::shards::LockedShards;
use super::{Key, Seconds, Store};
use crate::policy::Slot;

/// Holds the last shard's lock until another is needed, so a run of keys in one shard locks once.
pub struct Locks<'s> {
    pub store: &'s Store,
    pub now: Seconds,
    locked: Option<LockedShards<'s>>,
    /// The slot that the lookahead predicts for the next key.
    pub predicted_slot: Slot,
}

impl<'s> Locks<'s> {
    #[inline]
    pub fn new(store: &'s Store, now: Seconds) -> Self {
        Self { store, now, locked: None, predicted_slot: Slot::MAX }
    }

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

    #[inline]
    pub fn unlock(&mut self) {
        self.locked = None;
    }

    /// Unlocks in favour of any thread that waits. Otherwise one that locks again at once starves it.
    pub fn hand_over(&mut self) {
        if let Some(locked) = &mut self.locked {
            locked.bump();
        }
        self.unlock();
    }

    /// Evicts from the oldest shards until up to `bytes` of the budget's overdraft is repaid, but not from that of
    /// the key which was `written`. It goes a chunk at a time, so that a large value's cost is spread over them.
    #[cold]
    pub fn repay(&mut self, mut bytes: usize, written: Option<Key>) {
        let (store, except) = (self.store, written.map(|key| self.store.shard_of(key.hash)));
        while let owed @ 1.. = bytes.min(store.budget.overdraft())
            && store.evicts_for_overdraft()
            && let Some(number) = store.budget.oldest_shard(except)
        {
            let shard = self.shard(number);
            bytes = bytes.saturating_sub(shard.release(owed.min(shard.allowance.chunk)).max(1));
        }
    }
}
