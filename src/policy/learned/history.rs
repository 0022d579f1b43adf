//! A key's access history in 16 bytes, from which the networks' features come.
//!
//! Times are in periods. One period is as many requests as the cache holds items, so a model fits any cache
//! size.

use bytemuck::{Pod, Zeroable};

use super::affordable_histories;
use crate::policy::collections::ghosts::{Ghost, Ghosts};

pub const GAPS: usize = 8;
/// The mean gap is a moving average over about this many.
const MEAN_WINDOW: u16 = 64;
/// Logarithms are stored for 2^-16 to 2^16 periods.
const OCTAVES: f32 = 32.0;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Pod, Zeroable)]
#[repr(C)]
pub struct History {
    /// In requests, and wrapping.
    pub accessed: u32,
    /// The newest is last. Zero is none.
    gaps: [u8; GAPS],
    mean_gap: u16,
    reads: u16,
}

fn pack(periods: f32, steps: f32) -> f32 {
    ((periods.log2() / OCTAVES + 0.5) * steps).round().clamp(1.0, steps - 1.0)
}

/// Gives the logarithm to base 2.
fn unpack(packed: f32, steps: f32) -> f32 {
    (packed / steps - 0.5) * OCTAVES
}

/// Brings the usual times within about -2 to 2.
pub fn time_feature(periods: f32) -> f32 {
    periods.max(1e-5).log2() / 4.0
}

/// Unsized items come to zero.
pub fn size_feature(size: u32) -> f32 {
    (size.max(1) as f32).log2() / 16.0
}

impl History {
    pub fn periods_until(&self, now: u32, items: usize) -> f32 {
        now.wrapping_sub(self.accessed) as f32 / items.max(1) as f32
    }

    /// A write leaves the time of the last read, if there was one.
    pub fn after(mut self, is_read: bool, now: u32, items: usize) -> Self {
        if is_read && self.reads > 0 {
            let (gap, mean) = (self.periods_until(now, items), unpack(self.mean_gap.into(), 65536.0).exp2());
            self.gaps.rotate_left(1);
            self.gaps[GAPS - 1] = pack(gap, 256.0) as u8;
            self.mean_gap = pack(mean + (gap - mean) / f32::from(self.reads), 65536.0) as u16;
        }
        if is_read || self.reads == 0 {
            self.accessed = now;
        }
        Self { reads: MEAN_WINDOW.min(self.reads + u16::from(is_read)), ..self }
    }

    /// The history without its access time, so that keys with equal gaps compare equal.
    pub fn without_time(self) -> Self {
        Self { accessed: 0, ..self }
    }

    /// Each gap from the oldest, and whether there is one.
    pub fn gap_features(&self) -> [[f32; 2]; GAPS] {
        self.gaps.map(|gap| if gap == 0 { [0.0; 2] } else { [unpack(gap.into(), 256.0) / 4.0, 1.0] })
    }

    /// The mean gap and the number of reads, which reach further back than the gaps.
    pub fn summary_features(&self) -> [f32; 2] {
        let mean = if self.reads > 1 { unpack(self.mean_gap.into(), 65536.0) / 4.0 } else { 0.0 };
        [mean, f32::from(self.reads).ln_1p() / 2.0]
    }
}

/// The histories of the most recently stored keys.
#[derive(Default)]
pub struct HistoryCache(Ghosts<1, History>);

impl HistoryCache {
    /// In bytes. A history takes about 40, so together they take at most an eighth of the cache.
    const CAPACITY_PER_HISTORY: u64 = 8 * 40;

    /// How many keys to keep, given `wanted` for each of the `items` in a cache of `capacity`.
    pub fn capacity_for(wanted: f64, items: usize, capacity: u64) -> u64 {
        ((wanted * items as f64) as u64).min(affordable_histories(
            Self::CAPACITY_PER_HISTORY,
            items,
            capacity,
        ))
    }

    pub fn memory(&self) -> usize {
        self.0.memory()
    }

    pub fn take(&mut self, hash: u64) -> History {
        self.0.take(hash).map(|ghost| ghost.payload).unwrap_or_default()
    }

    pub fn put(&mut self, hash: u64, history: History, max_keys: u64) {
        self.0.push(hash, Ghost { list: 0, size: 1, payload: history });
        // Removing two per insert shrinks it incrementally.
        for _ in 0..self.0.size(0).saturating_sub(max_keys).min(2) {
            self.0.pop_oldest(0);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_leave_their_gaps_and_a_write_leaves_nothing() {
        let reads = [u32::MAX - 99, 100, 900]
            .into_iter()
            .fold(History::default(), |history, now| history.after(true, now, 100));
        assert_eq!(
            reads.gap_features()[GAPS - 3..],
            [[0.0; 2], [time_feature(2.0), 1.0], [time_feature(8.0), 1.0]]
        );
        assert!((reads.summary_features()[0] - time_feature(5.0)).abs() < 1e-3);
        assert_eq!(reads.after(false, 2000, 100), reads);
    }
}
