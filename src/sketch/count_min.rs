//! Count-Min (Cormode and Muthukrishnan, 2005): how often each key was seen.

/// A key has one counter in each row, and the least of them is its estimate. That is never too low
/// (counters stop at 255). After `n` keys it is too high by more than `e * n / width` with a chance
/// of at most `e^-rows`.
pub struct CountMin {
    counters: Box<[u8]>,
    width: usize,
}

impl CountMin {
    pub fn new(rows: usize, width: usize) -> Self {
        Self { counters: vec![0; rows * width].into(), width }
    }

    pub fn memory(&self) -> usize {
        self.counters.len()
    }

    /// Counts the key, and returns its new estimate.
    pub fn record(&mut self, key: u64) -> u8 {
        let mut estimate = u8::MAX;
        let mut hash = key;
        for row in self.counters.chunks_exact_mut(self.width) {
            hash = (hash ^ hash >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15);
            let counter = &mut row[((u128::from(hash) * self.width as u128) >> 64) as usize];
            *counter = counter.saturating_add(1);
            estimate = estimate.min(*counter);
        }
        estimate
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sketch::tests::{counts, skewed_keys};

    #[test]
    fn is_never_low_and_seldom_beyond_its_bound() {
        let (keys, mut sketch) = (skewed_keys(50_000), CountMin::new(3, 8192));
        keys.iter().for_each(|&key| _ = sketch.record(key));
        let (counts, bound) = (counts(&keys), std::f64::consts::E * 50_000.0 / 8192.0);
        let mut beyond = 0;
        for (&key, &count) in &counts {
            let excess = i64::from(sketch.record(key)) - i64::from((count + 1).min(255));
            assert!(excess >= 0);
            beyond += usize::from(excess as f64 > bound);
        }
        assert!((beyond as f64) < counts.len() as f64 * (-3.0f64).exp(), "{beyond}");
    }
}
