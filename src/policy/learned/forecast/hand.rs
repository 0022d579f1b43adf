//! Finds victims as a clock hand does, by sweeping the slots in order.
//!
//! It takes the first unprotected item whose value is at or below a threshold, and adjusts the threshold so that
//! it scans a target number of items per victim. That is cheaper than random sampling, since memory is read
//! in order, and more accurate, since two adjacent poor items are both evicted.

use arrayvec::ArrayVec;

use super::origin::Origin;
use super::overdue::Overdue;
use super::record::Record;
use super::scale::{Scale, size_of_weight};
use super::scorer::{PROTECTED, Scorer};
use crate::memory::{PagedVec, prefetch_past};
use crate::policy::{Slot, VictimBatch};

const RECORDS_PER_LINE: usize = 64 / size_of::<Record>();
/// In records. The hardware prefetcher starts too late after each pause.
const PREFETCH_DISTANCE: usize = 96;

pub struct Hand {
    next: Slot,
    threshold: f32,
    pub overdue: Overdue,
    candidates: usize,
    /// A moving average.
    victim_size: f32,
    /// A search that fails goes on until it finds a score under this. It is raised when every item is protected.
    acceptable: i32,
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
    const MAX_CANDIDATES: f32 = 4096.0;

    pub fn new(candidates: usize) -> Self {
        Self {
            next: 0,
            threshold: 0.0,
            overdue: Overdue::default(),
            candidates,
            victim_size: 0.0,
            acceptable: PROTECTED,
            batch: ArrayVec::new(),
            is_batch_new: false,
        }
    }

    #[inline(always)]
    pub fn next_victim(&mut self, records: &PagedVec<Record>, scorer: &Scorer, scale: &Scale) -> Slot {
        self.is_batch_new = false;
        loop {
            while let Some((slot, record)) = self.batch.pop() {
                if slot < records.len() && records[slot] == record {
                    return slot;
                }
            }
            // In a small cache the choices would soon be out of date, and memory is close anyway.
            for _ in 0..(records.len() / 2048).clamp(1, self.batch.capacity()) {
                let slot = self.sweep(records, scorer, scale);
                self.batch.push((slot, records[slot]));
            }
            self.is_batch_new = true;
        }
    }

    /// Protections may have ended.
    pub fn refresh(&mut self) {
        self.acceptable = PROTECTED;
    }

    pub fn victim_batch(&self) -> VictimBatch {
        self.batch.iter().take_while(|_| self.is_batch_new).map(|&(slot, _)| slot).collect()
    }

    #[inline(always)]
    fn sweep(&mut self, records: &PagedVec<Record>, scorer: &Scorer, scale: &Scale) -> Slot {
        // Large victims are few, and each frees room for many writes, so the search for one may be longer.
        let candidates = self.candidates as f32 * (self.victim_size / scale.mean_size).max(1.0);
        let candidates = candidates.min(Self::MAX_CANDIDATES) as usize;
        // Among so few, the lowest is as quick to find.
        let threshold = if records.len() <= self.candidates { i32::MIN } else { self.threshold as i32 };
        let (start, mut spared) = (self.next, 0.0);
        let (seen, found) = self.walk(records, candidates, |_, record| {
            let Some(value) = scorer.value_if_evictable(record) else { return false };
            let is_spared = (value > threshold) & (scorer.age(record) >= scorer.overdue_age);
            spared += if is_spared { size_of_weight(record.weight) } else { 0.0 };
            value <= threshold
        });
        let slot = found.unwrap_or_else(|| self.lowest_from(start, records, candidates, scorer));
        let (victim, size) = (&records[slot], size_of_weight(records[slot].weight));
        self.victim_size += (size - self.victim_size) / 32.0;
        if found.is_none() && scorer.age(victim) >= scorer.overdue_age {
            spared = (spared - size).max(0.0);
        }
        self.overdue.record_sweep(spared / scale.shard_capacity, size / scale.shard_capacity);

        // Few items of state are overdue at a time, so half as many candidates do.
        let wanted = if victim.origin() == Origin::STATE { candidates.div_ceil(2) } else { candidates };
        let effort = seen as f32 / wanted.min(records.len().div_ceil(2)) as f32;
        // A search that met nothing overdue was long for want of candidates, not because the threshold is low.
        let effort = if self.overdue.allows_early_eviction() { effort } else { effort.min(1.0) };
        if let Some(value) = scorer.value_if_evictable(victim) {
            self.adjust_threshold(effort, value);
        }
        slot
    }

    /// Repeats a scan that found nothing under the threshold, and returns its lowest item. If that is protected,
    /// it goes on to the next that is not.
    #[cold]
    fn lowest_from(
        &mut self,
        start: Slot,
        records: &PagedVec<Record>,
        candidates: usize,
        scorer: &Scorer,
    ) -> Slot {
        let mut lowest = (i32::MAX, 0);
        self.next = start;
        self.walk(records, candidates, |slot, record| {
            lowest = lowest.min((scorer.score(record), slot));
            false
        });
        let acceptable = self.acceptable;
        if lowest.0 >= acceptable {
            self.scan(records, records.len(), |slot, record| {
                lowest = lowest.min((scorer.score(record), slot));
                lowest.0 < acceptable
            });
            if lowest.0 >= acceptable {
                // About as old will do, or every search would scan all.
                self.acceptable = lowest.0 + 2;
            }
        }
        lowest.1
    }

    /// Scans a few regions, until `stops` returns true. Returns the number of items scanned, and the one it
    /// stopped at.
    #[inline(always)]
    fn walk(
        &mut self,
        records: &PagedVec<Record>,
        candidates: usize,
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
            let limit = records.len().min(if jumps == 0 { 3 * candidates } else { candidates / 2 });
            let (passed, found) = self.scan(records, limit, &mut stops);
            seen += passed;
            if found.is_some() {
                return (seen, found);
            }
        }
        (seen, None)
    }

    /// As [`Hand::walk`], over the next `limit` slots.
    #[inline(always)]
    fn scan(
        &mut self,
        records: &PagedVec<Record>,
        limit: usize,
        mut stops: impl FnMut(Slot, &Record) -> bool,
    ) -> (usize, Option<Slot>) {
        let mut seen = 0;
        while seen < limit {
            let start = if self.next < records.len() { self.next } else { 0 };
            let run = records.page_from(start);
            let run = &run[..run.len().min(limit - seen)];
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
        (seen, None)
    }

    /// `effort` is the length of the last search, as a share of the wanted length.
    fn adjust_threshold(&mut self, effort: f32, victim_value: i32) {
        const MAX_THRESHOLD_LEAD: f32 = 24.0;
        self.threshold += Self::STEP * (effort - 1.0);
        // A threshold far from the victims' values converges faster.
        let gap = victim_value as f32 - self.threshold;
        self.threshold += 0.02 * gap.max(0.0) + 0.01 * (gap + MAX_THRESHOLD_LEAD).min(0.0);
    }
}
