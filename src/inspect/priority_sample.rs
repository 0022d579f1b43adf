//! Priority sampling (Duffield, Lund and Thorup, JACM 2007): a fixed number of a stream's items, the heavier ones more
//! likely, from which any subset's sum is estimated without bias.

use std::cmp::Ordering;
use std::collections::BinaryHeap;

pub struct Weighted<T> {
    pub item: T,
    /// How many of the stream's items it stands for.
    pub count: f64,
}

struct Entry<T> {
    priority: f64,
    weight: f64,
    item: T,
}

/// The lowest priority is the heap's top.
impl<T> Ord for Entry<T> {
    fn cmp(&self, other: &Self) -> Ordering {
        other.priority.total_cmp(&self.priority)
    }
}

impl<T> PartialOrd for Entry<T> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<T> PartialEq for Entry<T> {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl<T> Eq for Entry<T> {}

pub struct PrioritySample<T> {
    entries: BinaryHeap<Entry<T>>,
    capacity: usize,
    /// The highest priority that was left out.
    threshold: f64,
    random: fastrand::Rng,
}

impl<T> PrioritySample<T> {
    pub fn new(capacity: usize, seed: u64) -> Self {
        Self { entries: BinaryHeap::new(), capacity, threshold: 0.0, random: fastrand::Rng::with_seed(seed) }
    }

    /// `weight` must be positive.
    pub fn add(&mut self, item: T, weight: f64) {
        let mut entry = Entry { priority: weight / (1.0 - self.random.f64()), weight, item };
        if self.entries.len() < self.capacity {
            return self.entries.push(entry);
        }
        if let Some(mut lowest) = self.entries.peek_mut().filter(|lowest| lowest.priority < entry.priority) {
            std::mem::swap(&mut *lowest, &mut entry);
        }
        self.threshold = self.threshold.max(entry.priority);
    }

    pub fn finish(self) -> Vec<Weighted<T>> {
        let weighted =
            |Entry { weight, item, .. }| Weighted { item, count: (self.threshold / weight).max(1.0) };
        self.entries.into_iter().map(weighted).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample(items: u32, weight: impl Fn(u32) -> f64) -> Vec<Weighted<u32>> {
        let mut sample = PrioritySample::new(5000, 1);
        (0..items).for_each(|item| sample.add(item, weight(item)));
        sample.finish()
    }

    #[test]
    fn a_stream_that_fits_is_exact() {
        let sample = sample(5000, |item| f64::from(item + 1));
        assert!(sample.len() == 5000 && sample.iter().all(|entry| entry.count == 1.0));
    }

    #[test]
    fn a_long_stream_keeps_its_few_heavy_items_and_estimates_the_rest() {
        let sample = sample(500_000, |item| if item % 10_000 == 0 { 1e6 } else { f64::from(1 + item % 2) });
        let count = |has: fn(u32) -> bool| {
            sample.iter().filter(|entry| has(entry.item)).map(|entry| entry.count).sum::<f64>()
        };
        assert_eq!((sample.len(), count(|item| item % 10_000 == 0)), (5000, 50.0));
        for half in [count(|item| item % 2 == 0), count(|item| item % 2 == 1), count(|item| item < 250_000)] {
            assert!((half / 250_000.0 - 1.0).abs() < 0.08, "{half}");
        }
    }
}
