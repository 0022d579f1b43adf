//! What the store holds, and what it has lost.

/// Items that left without being asked to.
#[derive(Clone, Copy, Default)]
pub struct Losses {
    pub evicted: u64,
    pub evicted_unfetched: u64,
    pub expired: u64,
    pub expired_unfetched: u64,
    /// Those that a request came upon before the sweep did.
    pub met_expired: u64,
}

impl Losses {
    pub fn since(self, earlier: Self) -> Self {
        Self {
            evicted: self.evicted - earlier.evicted,
            evicted_unfetched: self.evicted_unfetched - earlier.evicted_unfetched,
            expired: self.expired - earlier.expired,
            expired_unfetched: self.expired_unfetched - earlier.expired_unfetched,
            met_expired: self.met_expired - earlier.met_expired,
        }
    }
}

impl std::ops::AddAssign for Losses {
    fn add_assign(&mut self, other: Self) {
        self.evicted += other.evicted;
        self.evicted_unfetched += other.evicted_unfetched;
        self.expired += other.expired;
        self.expired_unfetched += other.expired_unfetched;
        self.met_expired += other.met_expired;
    }
}

#[derive(Clone, Default)]
pub struct Usage {
    pub items: usize,
    pub item_memory: usize,
    pub index_memory: usize,
    pub policy_memory: usize,
    pub losses: Losses,
    pub losses_by_slab: Vec<Losses>,
}

impl Usage {
    /// All that the shards take of the limit.
    pub fn memory(&self) -> usize {
        self.item_memory + self.index_memory + self.policy_memory
    }
}
