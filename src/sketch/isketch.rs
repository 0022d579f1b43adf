//! ISketch, from the ALPS paper: the keys with the shortest gaps between two requests.

use std::collections::{BTreeSet, VecDeque};

use super::KeyMap;

#[derive(Clone, Copy)]
struct Entry {
    last_seen: u64,
    /// The shortest so far. A newcomer has none.
    gap: Option<u64>,
}

/// A table of the keys with the shortest gaps, and a FIFO queue of keys seen only once.
///
/// If a key returns before `queue_size` others have joined the queue, with a gap shorter than the
/// longest in the table, then the table holds it, with that gap or a shorter one.
pub struct ISketch {
    entries: KeyMap<Entry>,
    /// Gaps and their keys.
    table: BTreeSet<(u64, u64)>,
    /// Keys and when they came, oldest first.
    queue: VecDeque<(u64, u64)>,
    table_size: usize,
    queue_size: usize,
}

impl ISketch {
    pub fn new(keys: usize, queue_size: usize) -> Self {
        let (entries, table, queue) = Default::default();
        Self { entries, table, queue, table_size: keys, queue_size }
    }

    pub fn memory(&self) -> usize {
        // A B-tree's nodes are about half full.
        self.entries.allocation_size()
            + (2 * self.table.len() + self.queue.capacity()) * size_of::<(u64, u64)>()
    }

    /// The shortest gap of each key in the table, in rising order.
    pub fn gaps(&self) -> impl ExactSizeIterator<Item = u64> {
        self.table.iter().map(|&(gap, _)| gap)
    }

    pub fn record(&mut self, key: u64, now: u64) {
        let Some(entry) = self.entries.get_mut(&key) else { return self.enqueue(key, now) };
        let gap = now.saturating_sub(std::mem::replace(&mut entry.last_seen, now));
        match entry.gap {
            Some(shortest) if shortest <= gap => return,
            Some(shortest) => _ = self.table.remove(&(shortest, key)),
            None => {}
        }
        entry.gap = Some(gap);
        self.table.insert((gap, key));
        if self.table.len() > self.table_size
            && let Some((_, longest)) = self.table.pop_last()
        {
            // It returns to the queue, or its next gap would be missed.
            let last_seen = self.entries[&longest].last_seen;
            self.enqueue(longest, last_seen);
        }
    }

    fn enqueue(&mut self, key: u64, last_seen: u64) {
        if self.queue.len() >= self.queue_size
            && let Some((oldest, came)) = self.queue.pop_front()
            && self.entries.get(&oldest).is_some_and(|entry| entry.gap.is_none() && entry.last_seen == came)
        {
            self.entries.remove(&oldest);
        }
        self.entries.insert(key, Entry { last_seen, gap: None });
        self.queue.push_back((key, last_seen));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sketch::tests::skewed_keys;

    #[test]
    fn holds_the_shortest_gaps_exactly_in_bounded_room() {
        let mut sketch = ISketch::new(100, 1000);
        let (mut last_seen, mut shortest) = (KeyMap::default(), KeyMap::<u64>::default());
        for (now, key) in (0..).zip(skewed_keys(50_000)) {
            sketch.record(key, now);
            assert!(sketch.entries.len() <= 1100);
            if let Some(before) = last_seen.insert(key, now) {
                let gap = shortest.entry(key).or_insert(u64::MAX);
                *gap = (now - before).min(*gap);
            }
        }
        let mut gaps: Vec<_> = shortest.into_values().collect();
        gaps.sort_unstable();
        assert_eq!(sketch.gaps().collect::<Vec<_>>(), gaps[..100]);
    }
}
