//! The shards and their locks. No thread ever holds two locks.
//!
//! A panic under a lock may leave a shard's items and its policy out of step. So it poisons the lock, and the next
//! thread to take that empties the shard.

use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::{Mutex, MutexGuard};

use super::shard::Shard;
use crate::memory::{OwnLine, prefetch_to_write};

struct Group {
    shards: Box<[Shard]>,
    is_poisoned: bool,
}

pub struct Shards {
    locks: Box<[OwnLine<Mutex<Group>>]>,
    count: usize,
    pub resets: AtomicU64,
}

/// A lock that is held, with the shards under it.
pub struct LockedShards<'a> {
    first: usize,
    group: MutexGuard<'a, Group>,
}

impl LockedShards<'_> {
    #[inline(always)]
    pub fn covers(&self, number: usize) -> bool {
        number.wrapping_sub(self.first) < self.group.shards.len()
    }

    #[inline(always)]
    pub fn shard(&mut self, number: usize) -> &mut Shard {
        &mut self.group.shards[number - self.first]
    }

    /// Lets a waiting thread go first.
    pub fn bump(&mut self) {
        MutexGuard::bump(&mut self.group);
    }

    pub fn shards(&mut self) -> &mut [Shard] {
        &mut self.group.shards
    }
}

impl Drop for LockedShards<'_> {
    #[inline]
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.group.is_poisoned = true;
        }
    }
}

/// One shard, under its lock.
pub struct LockedShard<'a>(LockedShards<'a>, usize);

impl Deref for LockedShard<'_> {
    type Target = Shard;

    fn deref(&self) -> &Shard {
        &self.0.group.shards[self.1 - self.0.first]
    }
}

impl DerefMut for LockedShard<'_> {
    fn deref_mut(&mut self) -> &mut Shard {
        self.0.shard(self.1)
    }
}

impl Shards {
    /// Each shard has its own lock. With one worker, all share one.
    pub fn new(shards: Vec<Shard>, threads: usize) -> Self {
        let (count, locked) =
            (shards.len(), |shards| OwnLine(Mutex::new(Group { shards, is_poisoned: false })));
        let locks = match threads {
            1 => [locked(shards.into())].into(),
            _ => shards.into_iter().map(|shard| locked([shard].into())).collect(),
        };
        Self { locks, count, resets: 0.into() }
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        self.count
    }

    #[inline]
    pub fn lock_group(&self, number: usize) -> LockedShards<'_> {
        let first = if self.locks.len() == 1 { 0 } else { number };
        let mut locked = LockedShards { first, group: self.locks[first].lock() };
        if locked.group.is_poisoned {
            self.reset(&mut locked.group);
        }
        locked
    }

    #[cold]
    fn reset(&self, group: &mut Group) {
        group.shards.iter_mut().for_each(Shard::clear);
        group.is_poisoned = false;
        self.resets.fetch_add(group.shards.len() as u64, Relaxed);
        tracing::error!("{} of {} shards emptied after a panic", group.shards.len(), self.count);
    }

    #[inline(always)]
    pub fn prefetch_lock(&self, number: usize) {
        if self.locks.len() > 1 {
            prefetch_to_write(&self.locks[number]);
        }
    }

    pub fn lock(&self, number: usize) -> LockedShard<'_> {
        LockedShard(self.lock_group(number), number)
    }

    /// Each shard must be dropped before the next is taken.
    pub fn each(&self) -> impl Iterator<Item = LockedShard<'_>> {
        (0..self.count).map(|number| self.lock(number))
    }
}
