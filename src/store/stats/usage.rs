//! Memory use and removal counts.

use crate::store::compress::Savings;

/// Evictions and expirations.
#[derive(Clone, Copy, Default)]
pub struct Removals {
    pub evicted: u64,
    /// Of items that the policy treats as state.
    pub evicted_state: u64,
    pub evicted_unfetched: u64,
    pub evicted_with_ttl: u64,
    /// How long the last victim had gone unused. Over several shards, the longest.
    pub last_evicted_idle: u32,
    /// Writes that found no room.
    pub out_of_memory: u64,
    pub expired: u64,
    pub expired_unfetched: u64,
    /// Expired items that a request found before the sweep did.
    pub expired_on_access: u64,
}

impl Removals {
    pub fn since(self, earlier: Self) -> Self {
        Self {
            evicted: self.evicted - earlier.evicted,
            evicted_state: self.evicted_state - earlier.evicted_state,
            evicted_unfetched: self.evicted_unfetched - earlier.evicted_unfetched,
            evicted_with_ttl: self.evicted_with_ttl - earlier.evicted_with_ttl,
            last_evicted_idle: if self.evicted > earlier.evicted { self.last_evicted_idle } else { 0 },
            out_of_memory: self.out_of_memory - earlier.out_of_memory,
            expired: self.expired - earlier.expired,
            expired_unfetched: self.expired_unfetched - earlier.expired_unfetched,
            expired_on_access: self.expired_on_access - earlier.expired_on_access,
        }
    }
}

impl std::ops::AddAssign for Removals {
    fn add_assign(&mut self, other: Self) {
        self.evicted += other.evicted;
        self.evicted_state += other.evicted_state;
        self.evicted_unfetched += other.evicted_unfetched;
        self.evicted_with_ttl += other.evicted_with_ttl;
        self.last_evicted_idle = self.last_evicted_idle.max(other.last_evicted_idle);
        self.out_of_memory += other.out_of_memory;
        self.expired += other.expired;
        self.expired_unfetched += other.expired_unfetched;
        self.expired_on_access += other.expired_on_access;
    }
}

#[derive(Clone, Default)]
pub struct Usage {
    pub items: usize,
    pub item_memory: usize,
    pub index_memory: usize,
    pub policy_memory: usize,
    /// Lent to large values that are still being received.
    pub upload_memory: usize,
    pub flash_items: usize,
    pub savings: Savings,
    /// Plain items that are yet to be looked at for compression, and their memory.
    pub backlog_items: usize,
    pub backlog_bytes: usize,
    pub removals: Removals,
    pub removals_by_slab: Vec<Removals>,
}

impl Usage {
    /// The shards' total, which counts against the memory limit.
    pub fn memory(&self) -> usize {
        self.item_memory + self.index_memory + self.policy_memory
    }
}
