//! What clients do with a group's items, and whether that makes it a cache.
//!
//! A session begins as a cached page does, with a miss and a write. They differ in what follows.

use serde::{Deserialize, Serialize};

use super::cost::FillTimes;

/// The reads of fills that it takes to rule out state.
const MIN_READS: f32 = 16.0;
/// The unread fills of mean size that do as well as one read.
const UNREAD_PER_READ: f32 = 16.0;
/// Nonces and idempotency keys are added after a miss too, but few are ever asked for again.
const MAX_ADDS_PER_READ: f32 = 8.0;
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
const REMEMBERED_EVENTS: f32 = 32_768.0;

/// What happened to an item that was written to fill a miss.
#[derive(Clone, Copy)]
pub enum Event {
    /// It was written, by `set` or by `add`.
    Set,
    Added,
    /// One of its first reads. Only those count, or a few hot keys would speak for the group.
    Read,
    /// It stayed unread for as long as LRU would keep it. A large item counts for more, since its group has few.
    Unread {
        relative_size: f32,
    },
    /// It was deleted or overwritten after at most two reads.
    Changed,
    /// It was overwritten some time after a read.
    WriteThrough,
    /// It was updated, or read and at once overwritten.
    ReadModifyWrite,
    /// It replaces an item that was written with no miss, and evicted unread.
    RefilledSet,
}

/// What else a group's clients fill with, beside a `set` after a miss.
#[derive(Clone, Copy)]
pub struct FillCommands {
    /// An `add` after a miss.
    pub add: bool,
    /// A `set` of an absent key, with no miss of its own.
    pub any_set: bool,
}

impl Default for FillCommands {
    fn default() -> Self {
        Evidence::default().fill_commands()
    }
}

#[derive(Clone, Copy, Default, Deserialize, Serialize)]
pub struct Evidence {
    sets: f32,
    adds: f32,
    reads: f32,
    unread: f32,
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
        Self { sets: MIN_READS, reads: MIN_READS, ..Self::default() }
    }

    #[inline]
    pub(super) fn record(&mut self, event: Event) {
        match event {
            Event::Set => self.sets += 1.0,
            Event::Added => self.adds += 1.0,
            Event::Read => self.reads += 1.0,
            Event::Unread { relative_size } => {
                self.unread += relative_size.clamp(1.0, UNREAD_PER_READ);
            }
            Event::Changed => self.changes += 1.0,
            Event::WriteThrough => self.write_throughs += 1.0,
            Event::ReadModifyWrite => self.read_modify_writes += 1.0,
            Event::RefilledSet => self.refilled_sets += 1.0,
        }
    }

    pub(super) fn is_cache(&self) -> bool {
        let by_chance = MAX_READ_MODIFY_WRITE_SHARE * (self.write_throughs + self.read_modify_writes);
        let left_alone = self.reads + self.unread / UNREAD_PER_READ;
        left_alone >= MIN_READS
            && self.changes <= MAX_CHANGES_PER_READ * left_alone
            && (!self.adds_are_fills() || self.adds <= MAX_ADDS_PER_READ * self.reads)
            && self.read_modify_writes <= by_chance.max(MIN_READ_MODIFY_WRITES)
    }

    pub(super) fn fill_commands(&self) -> FillCommands {
        FillCommands { add: self.adds_are_fills(), any_set: self.sets_are_fills() }
    }

    /// Where most fills use `set`, an `add` is something else, such as a lock.
    fn adds_are_fills(&self) -> bool {
        self.adds >= self.sets
    }

    /// Whether its writes that follow no miss are fills too, of a miss on another key: a page is often found through
    /// a small pointer, and written again with it. Write-through updates could hide state among them.
    fn sets_are_fills(&self) -> bool {
        let by_reads = MIN_REFILLED_SETS_PER_READ * self.reads.max(self.sets);
        let by_write_throughs = MIN_REFILLED_SETS_PER_WRITE_THROUGH * self.write_throughs;
        self.refilled_sets >= MIN_REFILLED_SETS.max(by_reads).max(by_write_throughs)
    }

    fn events(&mut self) -> [&mut f32; 8] {
        let Self {
            sets,
            adds,
            reads,
            unread,
            changes,
            write_throughs,
            read_modify_writes,
            refilled_sets,
            ..
        } = self;
        [sets, adds, reads, unread, changes, write_throughs, read_modify_writes, refilled_sets]
    }

    pub(super) fn add(&mut self, mut other: Self) {
        self.events().into_iter().zip(other.events()).for_each(|(sum, count)| *sum += *count);
        self.fill_times.add(&other.fill_times);
        self.writes += other.writes;
        self.written_bytes += other.written_bytes;
    }

    /// Events give way only to newer events, so a quiet group keeps its verdict. Traffic fades with time, by the
    /// factor `traffic_kept`.
    pub(super) fn decay(&mut self, traffic_kept: f32) {
        let kept = (REMEMBERED_EVENTS / self.events().into_iter().map(|count| *count).sum::<f32>()).min(1.0);
        self.events().into_iter().for_each(|count| *count *= kept);
        self.fill_times.decay();
        self.writes *= traffic_kept;
        self.written_bytes *= traffic_kept;
    }
}
