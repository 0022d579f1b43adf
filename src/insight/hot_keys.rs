//! The keys with the most requests lately.

use foldhash::HashMap;

use crate::store::Seconds;

/// When the table is full, its less frequent half is dropped.
const MAX_KEYS: usize = 512;
const HALF_LIFE: Seconds = 10;

#[derive(Default)]
pub struct HotKeys {
    /// Each key's estimated requests, and its number of draws.
    keys: HashMap<Box<[u8]>, (f64, u32)>,
    total: f64,
    aged_at: Seconds,
}

impl HotKeys {
    pub fn memory(&self) -> usize {
        self.keys.capacity() * 96
    }

    pub fn record(&mut self, key: &[u8], weight: u32) {
        self.total += f64::from(weight);
        if let Some((requests, draws)) = self.keys.get_mut(key) {
            (*requests, *draws) = (*requests + f64::from(weight), draws.saturating_add(1));
            return;
        }
        if self.keys.len() == MAX_KEYS {
            let mut all: Vec<f64> = self.keys.values().map(|&(requests, _)| requests).collect();
            let median = *all.select_nth_unstable_by(MAX_KEYS / 2, f64::total_cmp).1;
            self.keys.retain(|_, (requests, _)| *requests > median);
        }
        self.keys.insert(key.into(), (weight.into(), 1));
    }

    pub fn age(&mut self, now: Seconds) {
        if now > self.aged_at {
            let kept = (-f64::from(now - self.aged_at) / f64::from(HALF_LIFE)).exp2();
            self.keys.values_mut().for_each(|(requests, _)| *requests *= kept);
            self.keys.retain(|_, (requests, _)| *requests > 0.01);
            (self.total, self.aged_at) = (self.total * kept, now);
        }
    }

    /// Each with its share of all requests. A key that was drawn once or twice may be there by chance.
    pub fn hottest(&self, count: usize) -> Vec<(Box<[u8]>, f64)> {
        let known = self.keys.iter().filter(|(_, (_, draws))| *draws > 2);
        let mut hottest: Vec<_> =
            known.map(|(key, (requests, _))| (key.clone(), requests / self.total)).collect();
        hottest.sort_by(|one, other| other.1.total_cmp(&one.1));
        hottest.truncate(count);
        hottest
    }
}
