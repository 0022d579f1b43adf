//! The inter-arrival times of sampled keys, over one window.

use foldhash::fast::FixedState;

use super::Read;
use super::params::RavenParams;
use crate::policy::learned::history::History;

/// A window whose keys would all fit in the cache ends at this many times `samples`.
const MAX_LENGTH_FACTOR: usize = 4;

#[derive(Clone, Copy)]
pub struct Interval {
    /// The history at the start of the interval.
    pub history: History,
    pub size: u32,
    pub periods: f32,
    /// False if censored by a write, or by the window's end.
    pub is_observed: bool,
}

pub struct Window {
    ended: Vec<Interval>,
    /// Each key's last read, and its shard.
    waiting: hashbrown::HashMap<u64, (Read, usize), FixedState>,
    /// Each shard's latest time.
    clocks: Vec<u32>,
    reads: usize,
}

impl Window {
    pub fn new(shards: usize) -> Self {
        Self { ended: Vec::new(), waiting: Default::default(), clocks: vec![0; shards], reads: 0 }
    }

    pub fn memory(&self) -> usize {
        self.ended.capacity() * size_of::<Interval>() + self.waiting.allocation_size()
    }

    /// Returns whether the window is full. Sampling ignores size, so the count of keys stands in for bytes.
    pub fn record(&mut self, shard: usize, read: Read, params: &RavenParams) -> bool {
        self.clocks[shard] = read.now;
        self.reads += 1;
        // A key that has been read is aged from that read, so a write starts no wait for it.
        let starts_wait = read.history.accessed == read.now;
        let last = if starts_wait {
            self.waiting.insert(read.hash, (read, shard))
        } else {
            self.waiting.remove(&read.hash)
        };
        if let Some((last, _)) = last.filter(|_| read.is_read || params.survival) {
            self.ended.extend(self.interval_since(last, shard, read.is_read));
        }
        let keys =
            (params.window * f64::from(read.items) * self.clocks.len() as f64).min(params.samples as f64);
        self.reads >= params.samples * if self.waiting.len() as f64 >= keys { 1 } else { MAX_LENGTH_FACTOR }
    }

    pub fn forget(&mut self, hash: u64) {
        self.waiting.remove(&hash);
    }

    /// `None` if a flush has set the shard's clock back.
    fn interval_since(
        &self,
        Read { history, size, items, .. }: Read,
        shard: usize,
        is_observed: bool,
    ) -> Option<Interval> {
        let is_later = self.clocks[shard].wrapping_sub(history.accessed) as i32 > 0;
        is_later.then(|| Interval {
            history,
            size,
            periods: history.periods_until(self.clocks[shard], items as usize),
            is_observed,
        })
    }

    /// Empties the window.
    pub fn take(&mut self, with_censored: bool) -> Vec<Interval> {
        let mut intervals = std::mem::take(&mut self.ended);
        if with_censored {
            intervals.extend(
                self.waiting.values().filter_map(|&(read, shard)| self.interval_since(read, shard, false)),
            );
        }
        self.waiting.clear();
        self.reads = 0;
        intervals
    }
}
