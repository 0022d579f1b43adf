//! Finds victims as a clock hand does, by sweeping the slots in order.
//!
//! It takes the first item whose score is at or below a threshold, and adjusts the threshold so that
//! it scans a target number of items per victim. That is cheaper than random sampling, since memory is read
//! in order, and more accurate, since two adjacent poor items are both evicted.

use arrayvec::ArrayVec;

use super::record::{Origin, Record};
use super::scorer::Scorer;
use crate::memory::{PagedVec, prefetch_past};
use crate::policy::{Slot, VictimBatch};

const RECORDS_PER_LINE: usize = 64 / size_of::<Record>();
/// In records. The hardware prefetcher starts too late after each pause.
const PREFETCH_DISTANCE: usize = 96;

pub struct Hand {
    next: Slot,
    threshold: f32,
    candidates: usize,
    /// Victims chosen in advance, each with its record at the time. One whose record has changed is
    /// skipped.
    batch: ArrayVec<(Slot, Record), 16>,
    is_batch_new: bool,
}

impl Hand {
    /// The threshold's step per victim, on the log scale of hit density.
    const STEP: f32 = 0.08;
    /// Jumps to other regions before the lowest item seen is evicted.
    const MAX_JUMPS: usize = 4;

    pub fn new(candidates: usize) -> Self {
        Self { next: 0, threshold: 0.0, candidates, batch: ArrayVec::new(), is_batch_new: false }
    }

    #[inline(always)]
    pub fn next_victim(&mut self, records: &PagedVec<Record>, scorer: &Scorer) -> Slot {
        self.is_batch_new = false;
        loop {
            while let Some((slot, record)) = self.batch.pop() {
                if slot < records.len() && records[slot] == record {
                    return slot;
                }
            }
            // In a small cache the choices would soon be out of date, and memory is close anyway.
            for _ in 0..(records.len() / 2048).clamp(1, self.batch.capacity()) {
                let slot = self.sweep(records, scorer);
                self.batch.push((slot, records[slot]));
            }
            self.is_batch_new = true;
        }
    }

    pub fn victim_batch(&self) -> VictimBatch {
        self.batch.iter().take_while(|_| self.is_batch_new).map(|&(slot, _)| slot).collect()
    }

    #[inline(always)]
    fn sweep(&mut self, records: &PagedVec<Record>, scorer: &Scorer) -> Slot {
        let max_threshold = scorer.max_threshold();
        self.threshold = self.threshold.min(max_threshold as f32);
        let (is_victim, start) = (scorer.is_at_most(self.threshold as i32), self.next);
        let (seen, found) = self.walk(records, |_, record| is_victim(record));
        let victim = found.unwrap_or_else(|| self.lowest_from(start, records, scorer));
        // State is ranked by age alone, for which half as many candidates do.
        let candidates = if records[victim].origin() == Origin::STATE {
            self.candidates.div_ceil(2)
        } else {
            self.candidates
        };
        let effort = seen as f32 / candidates.min(records.len().div_ceil(2)) as f32;
        self.adjust_threshold(effort, scorer.score(&records[victim]).min(max_threshold));
        victim
    }

    /// Repeats a scan that found nothing under the threshold, and returns its lowest item.
    #[cold]
    fn lowest_from(&mut self, start: Slot, records: &PagedVec<Record>, scorer: &Scorer) -> Slot {
        let (mut lowest, mut is_lower) = (0, scorer.is_at_most(i32::MAX - 1));
        self.next = start;
        self.walk(records, |slot, record| {
            if is_lower(record) {
                (lowest, is_lower) = (slot, scorer.is_at_most(scorer.score(record) - 1));
            }
            false
        });
        lowest
    }

    /// Scans until `stops` returns true or a limit is reached. Returns the number of items scanned, and the
    /// one it stopped at.
    #[inline(always)]
    fn walk(
        &mut self,
        records: &PagedVec<Record>,
        mut stops: impl FnMut(Slot, &Record) -> bool,
    ) -> (usize, Option<Slot>) {
        let mut seen = 0;
        for jumps in 0..=Self::MAX_JUMPS {
            // Items inserted together are adjacent, so a run without victims may be very long.
            if jumps > 0 {
                self.next = (self.next + records.len() * 5 / 13) % records.len();
                (self.next..self.next + PREFETCH_DISTANCE)
                    .step_by(RECORDS_PER_LINE)
                    .for_each(|slot| records.prefetch(slot));
            }
            let end =
                seen + records.len().min(if jumps == 0 { 3 * self.candidates } else { self.candidates / 2 });
            while seen < end {
                let start = if self.next < records.len() { self.next } else { 0 };
                let run = records.page_from(start);
                let run = &run[..run.len().min(end - seen)];
                let found = run.iter().enumerate().position(|(index, record)| {
                    prefetch_past(record, PREFETCH_DISTANCE);
                    stops(start + index, record)
                });
                let passed = found.map_or(run.len(), |index| index + 1);
                (self.next, seen) = (start + passed, seen + passed);
                if found.is_some() {
                    return (seen, Some(self.next - 1));
                }
            }
        }
        (seen, None)
    }

    /// `effort` is the length of the last search, as a share of the wanted length.
    fn adjust_threshold(&mut self, effort: f32, victim_score: i32) {
        const MAX_THRESHOLD_LEAD: f32 = 24.0;
        self.threshold += Self::STEP * (effort - 1.0);
        // A threshold far from the victims' densities converges faster.
        let gap = victim_score as f32 - self.threshold;
        self.threshold += 0.02 * gap.max(0.0) + 0.01 * (gap + MAX_THRESHOLD_LEAD).min(0.0);
    }
}
