//! Notices, without the model, that the workload has moved on.
//!
//! The model learns over many laps. But when keys that would all fit keep being evicted and coming
//! back, while nothing older than them is read, the old items are in the way whatever their class.

use super::clock::{AGES, Ticks, age, bucket, bucket_start};
use crate::memory::prefetch_to_write;

/// A window ends when this share of the capacity has been inserted.
const WINDOWS_PER_CAPACITY: usize = 16;
/// Regrets needed before acting, and for each read of the old items that may be lost.
const ENOUGH_REGRETS: u32 = 64;
/// A window in which regrets are under this share of the inserts clears the evidence.
const FEW_REGRETS: u64 = 32;

#[derive(Default)]
#[repr(C, align(64))]
pub struct ShiftWatch {
    /// Reads of known keys by the time since their last access, over a run of regretful windows.
    reads: [u32; AGES],
    /// When the latest windows ended, oldest first. Since the first, a whole capacity has come in.
    window_ends: [Option<Ticks>; WINDOWS_PER_CAPACITY],
    inserted: u64,
    regretted: u64,
    /// The reads that missed, though everything inserted since their last access would have fitted.
    regrets: u32,
    /// Items last accessed before this time are stale.
    stale_before: Option<Ticks>,
}

impl ShiftWatch {
    /// Asks for the two cache lines that a hit may write.
    #[inline(always)]
    pub fn prefetch(&self) {
        prefetch_to_write(&self.reads[0]);
        prefetch_to_write(&self.reads[AGES - 1]);
    }

    #[inline(always)]
    pub fn note_hit(&mut self, gap: Ticks) {
        let reads = &mut self.reads[bucket(gap)];
        *reads = reads.saturating_add(1);
    }

    /// `gap` is the time since the key's last access, if it is known and has just missed.
    #[inline]
    pub fn note_insert(&mut self, size: u32, gap: Option<Ticks>, capacity: u64, now: Ticks) {
        self.inserted += u64::from(size);
        if let Some(gap) = gap.filter(|&gap| self.window_ends[0].is_none_or(|first| gap <= age(first, now))) {
            self.note_hit(gap);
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
        if self.regretted < self.inserted / FEW_REGRETS {
            (self.reads, self.regrets) = ([0; AGES], 0);
        } else if self.regretted < self.inserted / 2 {
            // Some regrets are normal, so this may go on for good, and a shift must still show.
            self.reads.iter_mut().chain([&mut self.regrets]).for_each(|count| *count -= *count / 8);
        }
        self.stale_before = self.reach().map(|age| now.wrapping_sub(age));
        (self.inserted, self.regretted) = (0, 0);
    }

    /// The age past which next to nothing was read.
    fn reach(&self) -> Option<Ticks> {
        let tolerated = (self.regrets / ENOUGH_REGRETS).checked_sub(1)?;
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
