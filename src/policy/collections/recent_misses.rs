//! Matches a read that missed to the write that fills it, however many requests lie between.

use crate::memory::prefetch;

const WAYS: usize = 4;

/// A set-associative table of the fingerprints of recent misses, FIFO within each set.
pub struct RecentMisses {
    sets: Box<[[u16; WAYS]]>,
}

impl RecentMisses {
    /// Holds about `keys` unfilled misses.
    pub fn new(keys: usize) -> Self {
        Self { sets: vec![[0; WAYS]; keys.div_ceil(WAYS).next_power_of_two()].into() }
    }

    pub fn memory(&self) -> usize {
        size_of_val(&*self.sets)
    }

    #[inline]
    pub fn prefetch(&self, hash: u64) {
        prefetch(&self.sets[self.set_of(hash)]);
    }

    pub fn record(&mut self, hash: u64) {
        let (set, fingerprint) = self.locate(hash);
        let way = set.iter().position(|&found| found == fingerprint || found == 0).unwrap_or(WAYS - 1);
        set[..=way].rotate_right(1);
        set[0] = fingerprint;
    }

    pub fn contains(&self, hash: u64) -> bool {
        self.sets[self.set_of(hash)].contains(&fingerprint(hash))
    }

    /// Whether the key missed lately. A miss is filled only once.
    pub fn take(&mut self, hash: u64) -> bool {
        let (set, fingerprint) = self.locate(hash);
        let Some(way) = set.iter().position(|&found| found == fingerprint) else { return false };
        set[way] = 0;
        set[way..].rotate_left(1);
        true
    }

    #[inline]
    fn set_of(&self, hash: u64) -> usize {
        hash as usize & (self.sets.len() - 1)
    }

    fn locate(&mut self, hash: u64) -> (&mut [u16; WAYS], u16) {
        let set = self.set_of(hash);
        (&mut self.sets[set], fingerprint(hash))
    }
}

fn fingerprint(hash: u64) -> u16 {
    ((hash >> 32) as u16).max(1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_miss_is_filled_once_and_the_oldest_is_forgotten() {
        let mut misses = RecentMisses::new(WAYS);
        let key = |n: u64| n << 32;
        [1, 2, 2, 3, 4, 5].map(key).into_iter().for_each(|hash| misses.record(hash));
        assert_eq!(
            [1, 2, 2, 5, 3, 4, 6].map(|n| misses.take(key(n))),
            [false, true, false, true, true, true, false]
        );
    }
}
