//! Detects a shift of the working set, without the model.
//!
//! The model adapts over many periods. But if keys that would all fit keep being evicted and requested
//! again, while nothing older is read, the older items are stale whatever their class.

use super::clock::{AGES, Ticks, age, bucket, bucket_start};
use crate::memory::prefetch_to_write;

/// A window ends when this share of the capacity has been inserted.
const WINDOWS_PER_CAPACITY: usize = 16;
/// Regrets needed before acting, and per read of old items that may be lost.
const MIN_REGRETS: u32 = 64;
/// A window with more inserted bytes than this for each regretted one clears the evidence.
const INSERTS_PER_REGRET: u64 = 32;

#[derive(Default)]
#[repr(C, align(64))]
pub struct ShiftDetector {
    /// A histogram of reuse times, over consecutive windows with many regrets.
    reads: [u32; AGES],
    /// When the latest windows ended, oldest first. Since the first, a whole capacity has come in.
    window_ends: [Option<Ticks>; WINDOWS_PER_CAPACITY],
    inserted: u64,
    regretted: u64,
    /// Misses on keys that LRU would have kept: all that was inserted since their last access would have
    /// fitted.
    regrets: u32,
    /// Items last accessed before this time are stale.
    stale_before: Option<Ticks>,
}

impl ShiftDetector {
    /// Prefetches the two cache lines that a hit may write.
    #[inline(always)]
    pub fn prefetch(&self) {
        prefetch_to_write(&self.reads[0]);
        prefetch_to_write(&self.reads[AGES - 1]);
    }

    #[inline(always)]
    pub fn record_hit(&mut self, gap: Ticks) {
        let reads = &mut self.reads[bucket(gap)];
        *reads = reads.saturating_add(1);
    }

    /// `gap` is the time since the key's last access, if it is known and has just missed.
    #[inline]
    pub fn record_insert(&mut self, size: u32, gap: Option<Ticks>, capacity: u64, now: Ticks) {
        self.inserted += u64::from(size);
        if let Some(gap) = gap.filter(|&gap| self.window_ends[0].is_none_or(|first| gap <= age(first, now))) {
            self.record_hit(gap);
            self.regrets = self.regrets.saturating_add(1);
            self.regretted += u64::from(size);
        }
        if self.inserted * WINDOWS_PER_CAPACITY as u64 >= capacity {
            self.end_window(now);
        }
    }

    #[cold]
    fn end_window(&mut self, now: Ticks) {
        self.window_ends.rotate_left(1);
        self.window_ends[WINDOWS_PER_CAPACITY - 1] = Some(now);
        if self.regretted < self.inserted / INSERTS_PER_REGRET {
            (self.reads, self.regrets) = ([0; AGES], 0);
        } else if self.regretted < self.inserted / 2 {
            // Some regrets are normal and may continue indefinitely, so the counts decay.
            self.reads.iter_mut().chain([&mut self.regrets]).for_each(|count| *count -= *count / 8);
        }
        self.stale_before = self.max_reuse_age().map(|age| now.wrapping_sub(age));
        (self.inserted, self.regretted) = (0, 0);
    }

    /// The age beyond which almost nothing was read.
    fn max_reuse_age(&self) -> Option<Ticks> {
        let tolerated = (self.regrets / MIN_REGRETS).checked_sub(1)?;
        let mut older = 0u32;
        let last_read = (0..AGES).rev().find(|&age| {
            older = older.saturating_add(self.reads[age]);
            older > tolerated
        })?;
        (last_read + 1 < AGES).then(|| bucket_start(last_read + 1) as Ticks)
    }

    /// The age from which an item is stale.
    #[inline]
    pub fn stale_age(&self, now: Ticks) -> Ticks {
        self.stale_before.map_or(Ticks::MAX, |time| age(time, now))
    }
}
