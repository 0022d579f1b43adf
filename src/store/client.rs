//! One thread's way into the store, for one batch of requests.

use super::shard::Shard;
use super::shards::Held;
use super::{Counters, Expiry, Key, Seconds, Store};
use crate::policy::Slot;

/// Holds the last shard's lock until another is needed, so a run of keys in one shard locks once.
pub(super) struct Locks<'s> {
    store: &'s Store,
    now: Seconds,
    held: Option<Held<'s>>,
    /// Where the next key probably is.
    pub likely: Slot,
}

impl Locks<'_> {
    #[inline(always)]
    pub fn shard_of(&mut self, key: Key) -> &mut Shard {
        let likely = self.likely;
        let shard = self.shard(self.store.shard_of(key.hash));
        shard.likely = likely;
        shard
    }

    #[inline(always)]
    pub fn shard(&mut self, number: usize) -> &mut Shard {
        if self.held.as_ref().is_none_or(|held| !held.covers(number)) {
            return self.switch_to(number);
        }
        self.held.as_mut().expect("a lock is held").shard(number)
    }

    #[inline(always)]
    pub fn prefetch(&self, number: usize) {
        self.store.shards.prefetch_lock(number);
    }

    #[inline(never)]
    fn switch_to(&mut self, number: usize) -> &mut Shard {
        // The old lock goes first: no thread ever holds two.
        self.held = None;
        let held = self.held.insert(self.store.shards.hold(number));
        held.shards().iter_mut().for_each(|shard| shard.advance_to(self.now));
        held.shard(number)
    }
}

pub struct Client<'s> {
    pub(super) locks: Locks<'s>,
    pub(super) counters: &'s Counters,
}

impl<'s> Client<'s> {
    /// No other thread may write to `counters`.
    pub fn new(store: &'s Store, counters: &'s Counters, now: Seconds) -> Self {
        Self { locks: Locks { store, now, held: None, likely: Slot::MAX }, counters }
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
        self.locks.held = None;
    }
}
