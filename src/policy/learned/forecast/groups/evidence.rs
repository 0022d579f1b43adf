//! What clients do with a group's items, and whether that makes it a cache.
//!
//! A session begins as a cached page does, with a miss and a write. They differ in what follows.

use serde::{Deserialize, Serialize};

use super::cost::FillTimes;

/// The uses of fills that it takes to rule out state.
const MIN_READS: f32 = 16.0;
/// The unread fills of mean size that count as one read.
const UNREAD_PER_READ: f32 = 16.0;
/// Locks, codes and sessions change about as often as they are read.
const MAX_CHANGES_PER_READ: f32 = 0.5;
/// About one write-through update in ten follows a read closely, by chance.
const MAX_READ_MODIFY_WRITE_SHARE: f32 = 0.25;
/// More than one, since a single event proves nothing.
const MIN_READ_MODIFY_WRITES: f32 = 1.5;
/// Fewer refills could be the ghosts' false positives.
const MIN_REFILLED_SETS: f32 = 4.0;
const MIN_REFILLED_SETS_PER_READ: f32 = 1.0 / 32.0;
const MIN_REFILLED_SETS_PER_WRITE_THROUGH: f32 = 4.0;
/// So many that sessions are noticed among a thousand times as many pages.
const REMEMBERED_EVENTS: f32 = 16_384.0;

/// What happened to an item that was written to fill a miss.
#[derive(Clone, Copy)]
pub enum Event {
    /// One of its first reads. Only those count, or a few hot keys would speak for the group.
    Read,
    /// It stayed unread for as long as LRU would keep it. A large item counts for more, since its group has few.
    Unread { relative_size: f32 },
    /// It was deleted or overwritten after at most two reads.
    Changed,
    /// It was overwritten some time after a read.
    WriteThrough,
    /// It was updated, or read and at once overwritten.
    ReadModifyWrite,
    /// It replaces an item that was written with no miss, and evicted unread.
    RefilledSet,
}

#[derive(Clone, Copy, Default, Deserialize, Serialize)]
pub struct Evidence {
    reads: f32,
    changes: f32,
    write_throughs: f32,
    read_modify_writes: f32,
    refilled_sets: f32,
    pub(super) fill_times: FillTimes,
    pub(super) writes: f32,
    pub(super) written_bytes: f32,
}

impl Evidence {
    /// Just enough for that verdict.
    pub fn of_a_cache() -> Self {
        Self { reads: MIN_READS, ..Self::default() }
    }

    #[inline]
    pub(super) fn record(&mut self, event: Event) {
        match event {
            Event::Read => self.reads += 1.0,
            Event::Unread { relative_size } => {
                self.reads += relative_size.clamp(1.0, UNREAD_PER_READ) / UNREAD_PER_READ;
            }
            Event::Changed => self.changes += 1.0,
            Event::WriteThrough => self.write_throughs += 1.0,
            Event::ReadModifyWrite => self.read_modify_writes += 1.0,
            Event::RefilledSet => self.refilled_sets += 1.0,
        }
    }

    pub(super) fn is_cache(&self) -> bool {
        let by_chance = MAX_READ_MODIFY_WRITE_SHARE * (self.write_throughs + self.read_modify_writes);
        self.reads >= MIN_READS
            && self.changes <= MAX_CHANGES_PER_READ * self.reads
            && self.read_modify_writes <= by_chance.max(MIN_READ_MODIFY_WRITES)
    }

    /// Whether its writes that follow no miss are fills too, of a miss on another key: a page is often found through
    /// a small pointer, and written again with it. Write-through updates could hide state among them.
    pub(super) fn sets_are_fills(&self) -> bool {
        let by_reads = MIN_REFILLED_SETS_PER_READ * self.reads;
        let by_write_throughs = MIN_REFILLED_SETS_PER_WRITE_THROUGH * self.write_throughs;
        self.refilled_sets >= MIN_REFILLED_SETS.max(by_reads).max(by_write_throughs)
    }

    pub(super) fn add(&mut self, other: &Self) {
        self.reads += other.reads;
        self.changes += other.changes;
        self.write_throughs += other.write_throughs;
        self.read_modify_writes += other.read_modify_writes;
        self.refilled_sets += other.refilled_sets;
        self.fill_times.add(&other.fill_times);
        self.writes += other.writes;
        self.written_bytes += other.written_bytes;
    }

    /// Events give way only to newer events, so a quiet group keeps its verdict. Traffic fades with time, by the
    /// factor `traffic_kept`.
    pub(super) fn decay(&mut self, traffic_kept: f32) {
        let events = [
            &mut self.reads,
            &mut self.changes,
            &mut self.write_throughs,
            &mut self.read_modify_writes,
            &mut self.refilled_sets,
        ];
        let kept = (REMEMBERED_EVENTS / events.iter().map(|count| **count).sum::<f32>()).min(1.0);
        events.into_iter().for_each(|count| *count *= kept);
        self.fill_times.decay();
        self.writes *= traffic_kept;
        self.written_bytes *= traffic_kept;
    }
}
