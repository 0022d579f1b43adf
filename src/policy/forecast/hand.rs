//! Finds victims as a clock hand does, by sweeping the slots in order.
//!
//! It takes the first item whose worth is at or below a bar, and moves the bar so that it looks at
//! a set number of items for each victim. That costs less than random samples, since memory is read
//! in order, and chooses better, since two poor items side by side both go.

use arrayvec::ArrayVec;

use super::Record;
use super::worth::{Appraiser, HIGHEST};
use crate::memory::{PagedVec, prefetch_past};
use crate::policy::{LinedUp, Slot};

const RECORDS_PER_LINE: usize = 64 / size_of::<Record>();
/// How many records ahead of the hand are asked for. The processor starts too late after each pause.
const AHEAD: usize = 96;

pub struct Hand {
    next: Slot,
    bar: f32,
    candidates: usize,
    /// Victims chosen ahead, each with its record then. One whose record has changed is spared.
    line: ArrayVec<(Slot, Record), 16>,
    is_line_new: bool,
}

impl Hand {
    /// How far one victim moves the bar, on the scale of worth.
    const STEP: f32 = 0.08;
    /// Leaps before the worst item seen has to go.
    const LEAPS: usize = 4;

    pub fn new(candidates: usize) -> Self {
        Self { next: 0, bar: 0.0, candidates, line: ArrayVec::new(), is_line_new: false }
    }

    #[inline(always)]
    pub fn next_victim(&mut self, records: &PagedVec<Record>, appraiser: &Appraiser) -> Slot {
        self.is_line_new = false;
        loop {
            while let Some((slot, record)) = self.line.pop() {
                if slot < records.len() && records[slot] == record {
                    return slot;
                }
            }
            // In a small cache the choices would soon be out of date, and memory is close anyway.
            for _ in 0..(records.len() / 2048).clamp(1, self.line.capacity()) {
                let slot = self.sweep(records, appraiser);
                self.line.push((slot, records[slot]));
            }
            self.is_line_new = true;
        }
    }

    pub fn lined_up(&self) -> LinedUp {
        self.line.iter().take_while(|_| self.is_line_new).map(|&(slot, _)| slot).collect()
    }

    #[inline(always)]
    fn sweep(&mut self, records: &PagedVec<Record>, appraiser: &Appraiser) -> Slot {
        let (bar, start) = (self.bar as i32, self.next);
        let (seen, found) = self.walk(records, |_, record| appraiser.is_worth_at_most(record, bar));
        let victim = found.unwrap_or_else(|| self.least_from(start, records, appraiser));
        let effort = seen as f32 / self.candidates.min(records.len().div_ceil(2)) as f32;
        self.move_bar(effort, appraiser.worth(&records[victim]));
        victim
    }

    /// Takes a fruitless walk again, for the worst item on it.
    #[cold]
    fn least_from(&mut self, start: Slot, records: &PagedVec<Record>, appraiser: &Appraiser) -> Slot {
        let mut least = (i32::MAX, 0);
        self.next = start;
        self.walk(records, |slot, record| {
            least = std::cmp::min_by_key(least, (appraiser.worth(record), slot), |&(worth, _)| worth);
            false
        });
        least.1
    }

    /// Moves on until `stops` or a limit. Returns how many items it saw, and the one it stopped at.
    #[inline(always)]
    fn walk(
        &mut self,
        records: &PagedVec<Record>,
        mut stops: impl FnMut(Slot, &Record) -> bool,
    ) -> (usize, Option<Slot>) {
        let mut seen = 0;
        for leaps in 0..=Self::LEAPS {
            // Items that came together lie together, so a fruitless stretch may be a very long one.
            if leaps > 0 {
                self.next = (self.next + records.len() * 5 / 13) % records.len();
                (self.next..self.next + AHEAD)
                    .step_by(RECORDS_PER_LINE)
                    .for_each(|slot| records.prefetch(slot));
            }
            let end =
                seen + records.len().min(if leaps == 0 { 3 * self.candidates } else { self.candidates / 2 });
            while seen < end {
                let start = if self.next < records.len() { self.next } else { 0 };
                let run = records.page_from(start);
                let run = &run[..run.len().min(end - seen)];
                let found = run.iter().enumerate().position(|(index, record)| {
                    prefetch_past(record, AHEAD);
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
    fn move_bar(&mut self, effort: f32, victim_worth: i32) {
        const FAR: f32 = 24.0;
        self.bar += Self::STEP * (effort - 1.0);
        // A bar that has lost touch with the items catches up faster.
        let gap = victim_worth.min(HIGHEST) as f32 - self.bar;
        self.bar += 0.02 * gap.max(0.0) + 0.01 * (gap + FAR).min(0.0);
    }
}
