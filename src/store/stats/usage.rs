//! Memory use and removal counts.

/// Evictions and expirations.
#[derive(Clone, Copy, Default)]
pub struct Removals {
    pub evicted: u64,
    pub evicted_unfetched: u64,
    pub expired: u64,
    pub expired_unfetched: u64,
    /// Expired items that a request found before the sweep did.
    pub expired_on_access: u64,
}

impl Removals {
    pub fn since(self, earlier: Self) -> Self {
        Self {
            evicted: self.evicted - earlier.evicted,
            evicted_unfetched: self.evicted_unfetched - earlier.evicted_unfetched,
            expired: self.expired - earlier.expired,
            expired_unfetched: self.expired_unfetched - earlier.expired_unfetched,
            expired_on_access: self.expired_on_access - earlier.expired_on_access,
        }
    }
}

impl std::ops::AddAssign for Removals {
    fn add_assign(&mut self, other: Self) {
        self.evicted += other.evicted;
        self.evicted_unfetched += other.evicted_unfetched;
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
    pub removals: Removals,
    pub removals_by_slab: Vec<Removals>,
}

impl Usage {
    /// The shards' total, which counts against the memory limit.
    pub fn memory(&self) -> usize {
        self.item_memory + self.index_memory + self.policy_memory
    }
}
