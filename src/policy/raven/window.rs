//! The waits between the reads of sampled keys, over one window.

use foldhash::fast::FixedState;

use super::Read;
use crate::policy::history::History;
use crate::policy::network_tuning::RavenTuning;

/// A window whose keys would all fit in the cache ends at this many times `samples`.
const LONGEST: usize = 4;

#[derive(Clone, Copy)]
pub struct Wait {
    /// As it was when the wait began.
    pub history: History,
    pub size: u32,
    pub laps: f32,
    /// False if the window ended first, so that the wait is known only to be longer.
    pub has_ended: bool,
}

pub struct Window {
    ended: Vec<Wait>,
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
        self.ended.capacity() * size_of::<Wait>() + self.waiting.allocation_size()
    }

    /// Returns whether the window is full. Sampling is blind to size, so keys stand for bytes.
    pub fn record(&mut self, shard: usize, read: Read, tuning: &RavenTuning) -> bool {
        self.clocks[shard] = read.history.accessed;
        self.reads += 1;
        if let Some((last, _)) = self.waiting.insert(read.hash, (read, shard)) {
            self.ended.extend(self.wait_since(last, shard, true));
        }
        let keys =
            (tuning.window * f64::from(read.items) * self.clocks.len() as f64).min(tuning.samples as f64);
        self.reads >= tuning.samples * if self.waiting.len() as f64 >= keys { 1 } else { LONGEST }
    }

    pub fn forget(&mut self, hash: u64) {
        self.waiting.remove(&hash);
    }

    /// `None` if a flush has set the shard's clock back.
    fn wait_since(
        &self,
        Read { history, size, items, .. }: Read,
        shard: usize,
        has_ended: bool,
    ) -> Option<Wait> {
        let is_later = self.clocks[shard].wrapping_sub(history.accessed) as i32 > 0;
        is_later.then(|| Wait {
            history,
            size,
            laps: history.laps_until(self.clocks[shard], items as usize),
            has_ended,
        })
    }

    /// Empties the window.
    pub fn take(&mut self, with_unfinished: bool) -> Vec<Wait> {
        let mut waits = std::mem::take(&mut self.ended);
        if with_unfinished {
            waits.extend(
                self.waiting.values().filter_map(|&(read, shard)| self.wait_since(read, shard, false)),
            );
        }
        self.waiting.clear();
        self.reads = 0;
        waits
    }
}
