//! Detects that a policy keeps an old working set, and evicts each key of the new one before its next request.
//!
//! It looks for misses that LRU would not have had: the key was inserted less than one capacity of requested bytes
//! ago. A loop that does not fit has none of those, so a policy stays free to keep a part of it.

use crate::policy::Residents;

/// Keys are sampled by size, so that about this many of them fill the cache.
const SAMPLES_PER_CAPACITY: u64 = 64;
const ENTRIES: usize = 256;

/// A policy is stuck once this many of the last eight sampled requests were such misses.
const MIN_REGRETS: u32 = 6;

/// It then counts as stuck while this many capacities are requested.
const CAPACITIES: u64 = 2;

/// About what the costliest policy and the index take for each item.
const METADATA_PER_ITEM: f64 = 128.0;

const CLOCK_BITS: u32 = 48;

#[derive(Default)]
pub struct StuckDetector {
    /// Direct-mapped: a key's fingerprint, above the clock at its insert.
    inserts: Vec<u64>,
    /// Counts requested bytes.
    clock: u64,
    regrets: u8,
    stuck_until: u64,
}

impl StuckDetector {
    #[inline]
    pub fn is_stuck(&self) -> bool {
        self.clock < self.stuck_until
    }

    pub fn memory(&self) -> usize {
        size_of_val(&self.inserts[..])
    }

    #[inline]
    pub fn record(&mut self, hash: u64, size: u32, is_miss: bool, residents: &dyn Residents) {
        self.clock += u64::from(size);
        let draw = u128::from(hash.wrapping_mul(0x2545_f491_4f6c_dd1d));
        if ((draw * u128::from(residents.capacity())) >> 64)
            < u128::from(u64::from(size) * SAMPLES_PER_CAPACITY)
        {
            self.record_sampled(hash, size, is_miss, residents);
        }
    }

    #[cold]
    fn record_sampled(&mut self, hash: u64, size: u32, is_miss: bool, residents: &dyn Residents) {
        self.regrets <<= 1;
        if !is_miss {
            return;
        }
        let capacity = capacity_for(size, residents);
        self.inserts.resize(ENTRIES, 0);
        let new = (hash >> CLOCK_BITS << CLOCK_BITS) | (self.clock % (1 << CLOCK_BITS));
        // With another fingerprint, the difference is larger than any capacity.
        let distance = new.wrapping_sub(std::mem::replace(&mut self.inserts[hash as usize % ENTRIES], new));
        self.regrets |= u8::from(distance < capacity);
        if self.regrets.count_ones() >= MIN_REGRETS {
            self.stuck_until = self.clock + CAPACITIES * capacity;
        }
    }
}

/// The capacity once the cache holds items of `size`. Small items that make way also free their metadata.
fn capacity_for(size: u32, residents: &dyn Residents) -> u64 {
    let memory = residents.capacity() as f64 + residents.count() as f64 * METADATA_PER_ITEM;
    residents.capacity().max((memory * f64::from(size) / (f64::from(size) + METADATA_PER_ITEM)) as u64)
}
