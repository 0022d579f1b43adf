//! Finds victims as a clock hand does, by sweeping the slots in order.
//!
//! It takes the first unprotected item whose value is at or below a threshold, and adjusts the threshold so that
//! it scans a target number of items per victim. That is cheaper than random sampling, since memory is read
//! in order, and more accurate, since two adjacent poor items are both evicted.

use arrayvec::ArrayVec;

use super::overdue::Overdue;
use super::record::Record;
use super::scale::{Scale, size_of_weight};
use super::scorer::{PROTECTED, Scorer, is_refillable};
use crate::memory::{PagedVec, prefetch_past};
use crate::policy::{Slot, VictimBatch};

const RECORDS_PER_LINE: usize = 64 / size_of::<Record>();
/// In records. The hardware prefetcher starts too late after each pause.
const PREFETCH_DISTANCE: usize = 96;

/// A victim, and what it took to find it.
struct Search {
    slot: Slot,
    score: i32,
    seen: usize,
    /// The further items that were scanned, if all those seen were protected.
    probed: usize,
    /// The bytes of the overdue items that were passed over.
    spared: f32,
}

pub struct Hand {
    next: Slot,
    threshold: f32,
    pub overdue: Overdue,
    candidates: usize,
    /// A moving average.
    victim_size: f32,
    /// A probe goes on until it finds a score under this. It is raised when every item is protected.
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
    /// In mean sizes. One sweep should evict no more than about a tenth of the bytes.
    const LARGE_VICTIM: f32 = 4.0;
    const MAX_CANDIDATES: f32 = 4096.0;
    const PROBE_LEN: usize = 32;
    /// Bounds the time of one eviction.
    const MAX_PROBED: usize = 1 << 16;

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
        let stretch = (self.victim_size / scale.mean_size / Self::LARGE_VICTIM).max(1.0);
        let candidates = (self.candidates as f32 * stretch).min(Self::MAX_CANDIDATES) as usize;
        let search = self.search(records, candidates, scorer);
        let victim = &records[search.slot];
        let size = size_of_weight(victim.weight);
        self.victim_size += (size - self.victim_size) / 32.0;

        // Probing counts as the evictions that so long a scan should have yielded.
        let evicted = size + search.probed as f32 * scale.mean_size / self.candidates as f32;
        self.overdue.record_sweep(search.spared / scale.shard_capacity, evicted / scale.shard_capacity);
        if search.score >= PROTECTED {
            self.overdue.record_exhaustion();
        } else {
            // Few items of state are overdue at a time, so half as many candidates do.
            let wanted =
                if is_refillable(victim, scorer.terms) { candidates } else { candidates.div_ceil(2) };
            self.adjust_threshold(
                search.seen as f32 / wanted.min(records.len().div_ceil(2)) as f32,
                search.score,
            );
        }
        search.slot
    }

    /// Finds the next item at or below the threshold, or else the lowest nearby.
    #[inline(always)]
    fn search(&mut self, records: &PagedVec<Record>, candidates: usize, scorer: &Scorer) -> Search {
        // Among so few, the lowest is as quick to find.
        let threshold = if records.len() <= self.candidates { i32::MIN } else { self.threshold as i32 };
        let spared_size = |record: &Record, value: i32| {
            let is_spared = (value > threshold) & (scorer.age(record) >= scorer.overdue_age);
            if is_spared { size_of_weight(record.weight) } else { 0.0 }
        };
        let (mut lowest, mut spared) = ((PROTECTED, 0), 0.0);
        let seen = self.walk(
            records,
            candidates,
            #[inline(always)]
            |slot, record| {
                let Some(value) = scorer.value_if_evictable(record) else { return false };
                spared += spared_size(record, value);
                lowest = if value < lowest.0 { (value, slot) } else { lowest };
                value <= threshold
            },
        );
        let ((score, slot), probed) =
            if lowest.0 < PROTECTED { (lowest, 0) } else { self.probe(records, scorer) };
        // After a search that failed, the next begins where there was something to evict.
        self.next = slot + 1;
        Search { slot, score, seen, probed, spared: (spared - spared_size(&records[slot], score)).max(0.0) }
    }

    /// Looks for any item that is not protected, or else the least protected. Returns its score and slot, and the
    /// number of items scanned.
    #[cold]
    fn probe(&mut self, records: &PagedVec<Record>, scorer: &Scorer) -> ((i32, Slot), usize) {
        let (mut lowest, mut probed, acceptable) = ((i32::MAX, 0), 0, self.acceptable);
        while lowest.0 >= acceptable && probed < Self::MAX_PROBED.min(2 * records.len()) {
            self.jump(records);
            let (passed, _) = self.scan(records, Self::PROBE_LEN, &mut |slot, record| {
                lowest = lowest.min((scorer.score(record), slot));
                lowest.0 < acceptable
            });
            probed += passed;
        }
        // If every item is protected, one that is about as old will do next time.
        self.acceptable = if lowest.0 < acceptable { acceptable } else { lowest.0 + 2 };
        (lowest, probed)
    }

    /// Items inserted together are adjacent, so a run without victims may be very long. Jumps by the golden ratio
    /// spread evenly.
    fn jump(&mut self, records: &PagedVec<Record>) {
        self.next = (self.next + records.len() * 633 / 1024) % records.len();
        (self.next..self.next + PREFETCH_DISTANCE)
            .step_by(RECORDS_PER_LINE)
            .for_each(|slot| records.prefetch(slot));
    }

    /// Scans a few regions, until `stops` returns true. Returns the number of items scanned.
    #[inline(always)]
    fn walk(
        &mut self,
        records: &PagedVec<Record>,
        candidates: usize,
        mut stops: impl FnMut(Slot, &Record) -> bool,
    ) -> usize {
        let mut seen = 0;
        for jumps in 0..=Self::MAX_JUMPS {
            if jumps > 0 {
                self.jump(records);
            }
            let limit = records.len().min(if jumps == 0 { 3 * candidates } else { candidates / 2 });
            let (passed, has_stopped) = self.scan(records, limit, &mut stops);
            seen += passed;
            if has_stopped {
                break;
            }
        }
        seen
    }

    /// As [`Hand::walk`], over the next `limit` slots. Also returns whether it stopped.
    #[inline(always)]
    fn scan(
        &mut self,
        records: &PagedVec<Record>,
        limit: usize,
        stops: &mut impl FnMut(Slot, &Record) -> bool,
    ) -> (usize, bool) {
        let mut seen = 0;
        while seen < limit {
            let start = if self.next < records.len() { self.next } else { 0 };
            let run = records.page_from(start);
            let run = &run[..run.len().min(limit - seen)];
            for (index, record) in run.iter().enumerate() {
                prefetch_past(record, PREFETCH_DISTANCE);
                if stops(start + index, record) {
                    self.next = start + index + 1;
                    return (seen + index + 1, true);
                }
            }
            (self.next, seen) = (start + run.len(), seen + run.len());
        }
        (seen, false)
    }

    /// `effort` is the length of the last search, as a share of the wanted length.
    fn adjust_threshold(&mut self, effort: f32, victim_value: i32) {
        const MAX_THRESHOLD_LEAD: f32 = 24.0;
        // If little is overdue, searches are long for want of candidates, not because the threshold is low.
        let effort = if self.overdue.allows_early_eviction() { effort } else { effort.min(1.0) };
        self.threshold += Self::STEP * (effort - 1.0);
        // A threshold far from the victims' values converges faster.
        let gap = victim_value as f32 - self.threshold;
        self.threshold += 0.02 * gap.max(0.0) + 0.01 * (gap + MAX_THRESHOLD_LEAD).min(0.0);
    }
}
