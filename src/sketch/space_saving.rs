//! Space-Saving (Metwally, Agrawal and El Abbadi, 2005): the most frequent keys.

use super::KeyMap;

/// A key's true count lies between `count - error` and `count`.
#[derive(Clone, Copy, Debug)]
pub struct Counter {
    key: u64,
    pub count: u32,
    pub error: u32,
}

/// With `k` counters, after `n` keys: no error is above `n / k`, and every key seen more often than
/// that has a counter.
pub struct SpaceSaving {
    /// From the greatest count to the least.
    counters: Vec<Counter>,
    positions: KeyMap<usize>,
    capacity: usize,
}

impl SpaceSaving {
    pub fn new(counters: usize) -> Self {
        Self {
            counters: Vec::with_capacity(counters),
            positions: KeyMap::default(),
            capacity: counters.max(1),
        }
    }

    pub fn memory(&self) -> usize {
        self.counters.capacity() * size_of::<Counter>() + self.positions.allocation_size()
    }

    /// From the greatest count to the least.
    pub fn counters(&self) -> &[Counter] {
        &self.counters
    }

    /// A lower bound on the count of `key`.
    pub fn at_least(&self, key: u64) -> u32 {
        self.positions
            .get(&key)
            .map_or(0, |&position| self.counters[position].count - self.counters[position].error)
    }

    pub fn record(&mut self, key: u64) {
        let position = self.positions.get(&key).copied().unwrap_or_else(|| self.take_counter(key));
        let count = self.counters[position].count;
        // Incrementing the first of the equal counts keeps the order.
        let first = self.first_with(count);
        if first != position {
            self.counters.swap(first, position);
            self.positions.insert(self.counters[position].key, position);
            self.positions.insert(key, first);
        }
        self.counters[first].count = count.saturating_add(1);
    }

    /// Gives `key` a free counter, or else one of the least.
    fn take_counter(&mut self, key: u64) -> usize {
        if self.counters.len() < self.capacity {
            self.counters.push(Counter { key, count: 0, error: 0 });
        }
        let count = self.counters[self.counters.len() - 1].count;
        let position = self.first_with(count);
        self.positions.remove(&self.counters[position].key);
        self.positions.insert(key, position);
        self.counters[position] = Counter { key, count, error: count };
        position
    }

    fn first_with(&self, count: u32) -> usize {
        self.counters.partition_point(|counter| counter.count > count)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sketch::tests::{counts, skewed_keys};

    #[test]
    fn finds_every_heavy_key_and_bounds_its_count() {
        let (keys, mut sketch) = (skewed_keys(50_000), SpaceSaving::new(200));
        keys.iter().for_each(|&key| sketch.record(key));
        let (counts, bound) = (counts(&keys), 50_000 / 200);
        for counter in sketch.counters() {
            assert!((counter.count - counter.error..=counter.count).contains(&counts[&counter.key]));
            assert!(counter.error <= bound);
        }
        let heavy: Vec<_> = counts.iter().filter(|(_, count)| **count > bound).collect();
        assert!(heavy.len() > 10 && heavy.iter().all(|(key, _)| sketch.positions.contains_key(*key)));
        assert!(sketch.counters().is_sorted_by(|a, b| a.count >= b.count));
    }
}
