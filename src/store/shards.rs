//! The shards and their locks. No thread ever holds two locks.

use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};

use super::shard::Shard;
use crate::memory::prefetch_to_write;

/// Padding against false sharing.
#[repr(align(128))]
struct Padded(Mutex<Box<[Shard]>>);

pub struct Shards {
    locks: Box<[Padded]>,
    count: usize,
}

/// A lock that is held, with the shards under it.
pub struct LockedShards<'a> {
    first: usize,
    shards: MappedMutexGuard<'a, [Shard]>,
}

impl LockedShards<'_> {
    #[inline(always)]
    pub fn covers(&self, number: usize) -> bool {
        number.wrapping_sub(self.first) < self.shards.len()
    }

    #[inline(always)]
    pub fn shard(&mut self, number: usize) -> &mut Shard {
        &mut self.shards[number - self.first]
    }

    pub fn shards(&mut self) -> &mut [Shard] {
        &mut self.shards
    }
}

impl Shards {
    /// Each shard has its own lock. With one worker, all share one.
    pub fn new(shards: Vec<Shard>, threads: usize) -> Self {
        let (count, locked) = (shards.len(), |shards| Padded(Mutex::new(shards)));
        let locks = match threads {
            1 => [locked(shards.into())].into(),
            _ => shards.into_iter().map(|shard| locked([shard].into())).collect(),
        };
        Self { locks, count }
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        self.count
    }

    #[inline]
    pub fn lock_group(&self, number: usize) -> LockedShards<'_> {
        let first = if self.locks.len() == 1 { 0 } else { number };
        LockedShards { first, shards: MutexGuard::map(self.locks[first].0.lock(), |shards| &mut shards[..]) }
    }

    #[inline(always)]
    pub fn prefetch_lock(&self, number: usize) {
        if self.locks.len() > 1 {
            prefetch_to_write(&self.locks[number]);
        }
    }

    pub fn lock(&self, number: usize) -> MappedMutexGuard<'_, Shard> {
        let LockedShards { first, shards } = self.lock_group(number);
        MappedMutexGuard::map(shards, |shards| &mut shards[number - first])
    }

    /// Each shard must be dropped before the next is taken.
    pub fn each(&self) -> impl Iterator<Item = MappedMutexGuard<'_, Shard>> {
        (0..self.count).map(|number| self.lock(number))
    }
}
