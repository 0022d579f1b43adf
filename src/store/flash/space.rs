//! Hands out ranges of the segments to write to, within the write limit.
//!
//! Each file has an open segment for new records. Rewritten ones have a segment of their own: among new ones they
//! would die early, and have those rewritten in turn. One queue orders the segments of all files, so that items stay
//! equally long on each, whatever its size and speed.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::record::Record;
use super::segments::Tail;
use super::write_limit::WriteLimit;
use super::{Extent, Flash};
use crate::memory::PAGE_SIZE;
use crate::policy::tiering::SegmentQueue;
use crate::time;

const PAGE: u64 = PAGE_SIZE as u64;

/// How long a segment is left alone after a write to it failed.
const QUARANTINE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq)]
pub enum Stream {
    New { file: usize },
    Rewrites,
}

/// Why records were left unwritten.
#[derive(Clone, Copy, PartialEq)]
pub enum Refusal {
    NoRoom,
    NoBudget,
    WriteFailed,
}

/// Whole pages, for the first `records` of a batch.
pub struct Reservation {
    pub addresses: Range<u64>,
    pub records: usize,
}

/// It is out of the queue, and so is not reclaimed, until it is closed and its reservations have ended.
struct ActiveSegment {
    number: usize,
    /// `None` once it is closed.
    stream: Option<Stream>,
    unreserved: Range<u64>,
    reservations: usize,
    has_failed: bool,
}

pub struct Space {
    flash: Arc<Flash>,
    pub queue: SegmentQueue,
    pub limit: WriteLimit,
    active: Vec<ActiveSegment>,
    last_generation: u64,
    /// Segments that are out of the queue, and until when.
    quarantined: Vec<(Instant, usize)>,
    /// The files whose segments are neither opened nor reclaimed.
    set_aside: Vec<usize>,
}

impl Space {
    /// Segments that have a generation were restored.
    pub fn new(flash: Arc<Flash>, limit: WriteLimit) -> Self {
        let segments = &flash.segments;
        let (mut free, mut sealed): (Vec<_>, Vec<_>) =
            (0..segments.all.len()).partition(|&number| segments.all[number].generation() == 0);
        sealed.sort_by_key(|&number| segments.all[number].generation());
        // The files take turns, each in proportion to its size.
        free.sort_by_key(|&number| {
            let file = &segments.by_file[segments.file_of(number)];
            ((number - file.start) << 24) / file.len()
        });
        // A random start, so that no record of an earlier run has a generation of this one.
        let last_generation =
            sealed.last().map_or(fastrand::u64(1..1 << 62), |&newest| segments.all[newest].generation());
        let (active, quarantined, set_aside) = Default::default();
        let queue = SegmentQueue::new(segments.size, free.into(), sealed.into());
        let mut space = Self { flash, queue, limit, active, last_generation, quarantined, set_aside };
        (0..space.flash.segments.all.len()).for_each(|number| space.reopen(number));
        space
    }

    /// Goes on in a segment that the old process of an upgrade had open.
    fn reopen(&mut self, number: usize) {
        let segments = &self.flash.segments;
        let Some(Tail { offset, is_for_rewrites }) = segments.all[number].tail.lock().take() else { return };
        let stream =
            if is_for_rewrites { Stream::Rewrites } else { Stream::New { file: segments.file_of(number) } };
        let (all, start) =
            (segments.addresses(number), (number as u64 * segments.size).saturating_add(offset));
        if all.contains(&start) && start.is_multiple_of(PAGE) && self.open(stream).is_none() {
            self.queue.reopen(number, start - all.start);
            self.activate(number, stream, start..all.end);
        }
    }

    fn activate(&mut self, number: usize, stream: Stream, unreserved: Range<u64>) {
        let segment =
            ActiveSegment { number, stream: Some(stream), unreserved, reservations: 0, has_failed: false };
        segment.publish_tail(&self.flash);
        self.active.push(segment);
    }

    /// Ends the quarantines that are over, and keeps the segments of `files`, and no others, out of use.
    pub fn set_aside(&mut self, files: Vec<usize>, now: Instant) {
        for (_, segment) in self.quarantined.extract_if(.., |&mut (until, _)| until <= now) {
            self.queue.seal(segment);
        }
        if files.is_empty() && self.set_aside.is_empty() {
            return;
        }
        self.set_aside = files;
        if let Some(index) = self.open(Stream::Rewrites)
            && self.is_set_aside(self.active[index].number)
        {
            self.close(index);
        }
        self.queue.withhold(|segment| self.set_aside.contains(&self.flash.segments.file_of(segment)));
    }

    pub fn files_set_aside(&self) -> &[usize] {
        &self.set_aside
    }

    fn is_set_aside(&self, segment: usize) -> bool {
        self.set_aside.contains(&self.flash.segments.file_of(segment))
    }

    pub fn quarantine(&mut self, segment: usize, duration: Duration) {
        self.quarantined.push((time::now() + duration, segment));
    }

    /// Takes room and budget for as many of `records` as fit in one segment. [`Space::release`] must follow.
    pub fn reserve(&mut self, stream: Stream, records: &[Record]) -> Result<Reservation, Refusal> {
        loop {
            let index = self.open(stream).or_else(|| self.open_next(stream)).ok_or(Refusal::NoRoom)?;
            let segment = &mut self.active[index];
            let Range { start, end: segment_end } = segment.unreserved;
            let limit = segment_end.min(start.saturating_add(self.limit.left() / PAGE * PAGE));
            let (mut count, mut end, mut is_full) = (0, start, false);
            for &record in records {
                let next_end = Extent::of(record, end).end();
                if next_end > limit {
                    is_full = next_end > segment_end;
                    break;
                }
                (count, end) = (count + 1, next_end);
            }
            let addresses = start..end.next_multiple_of(PAGE);
            segment.unreserved.start = addresses.end;
            segment.reservations += usize::from(count > 0);
            segment.publish_tail(&self.flash);
            self.queue.record_write(segment.number, end - start);
            self.limit.spend(addresses.end - start);
            if is_full || segment.unreserved.is_empty() {
                self.close(index);
            }
            match (count, is_full) {
                (0, true) => {}
                (0, false) => return Err(Refusal::NoBudget),
                _ => return Ok(Reservation { addresses, records: count }),
            }
        }
    }

    /// The stubs of its records must be in place, unless it was not written.
    pub fn release(&mut self, Reservation { addresses, .. }: &Reservation, is_written: bool) {
        let number = self.flash.segments.number_at(addresses.start);
        let index = self.active.iter().position(|segment| segment.number == number).expect("it is reserved");
        let segment = &mut self.active[index];
        segment.reservations -= 1;
        if !is_written {
            segment.has_failed = true;
            self.limit.refund(addresses.end - addresses.start);
        }
        if segment.has_failed || segment.stream.is_none() {
            self.close(index);
        }
    }

    fn close(&mut self, index: usize) {
        self.active[index].stream = None;
        self.active[index].publish_tail(&self.flash);
        if self.active[index].reservations == 0 {
            match self.active.swap_remove(index) {
                ActiveSegment { number, has_failed: true, .. } => self.quarantine(number, QUARANTINE),
                ActiveSegment { number, .. } => self.queue.seal(number),
            }
        }
    }

    fn open(&self, stream: Stream) -> Option<usize> {
        self.active.iter().position(|segment| segment.stream == Some(stream))
    }

    fn open_next(&mut self, stream: Stream) -> Option<usize> {
        let segments = &self.flash.segments;
        let number = match stream {
            Stream::New { file } => self.queue.take_free_among(&segments.by_file[file]),
            Stream::Rewrites => self.queue.take_free(true),
        }?;
        self.last_generation += 1;
        segments.all[number].generation.store(self.last_generation, Relaxed);
        self.flash.counters.opened_segments.inc();
        self.flash.usable_size.store(self.queue.usable_size(), Relaxed);
        self.activate(number, stream, segments.addresses(number));
        Some(self.active.len() - 1)
    }

    /// For new records, in the file's open segment and its next.
    pub fn room_in(&self, file: usize) -> u64 {
        let (segments, open) = (&self.flash.segments, self.open(Stream::New { file }));
        let next = if self.queue.has_free_among(&segments.by_file[file]) { segments.size } else { 0 };
        open.map_or(0, |index| self.active[index].room()) + next
    }

    /// For new records, in the files that are not set aside.
    pub fn room(&self) -> u64 {
        let takes_new = |segment: &&ActiveSegment| {
            matches!(segment.stream, Some(Stream::New { .. })) && !self.is_set_aside(segment.number)
        };
        let open = self.active.iter().filter(takes_new).map(ActiveSegment::room).sum::<u64>();
        open + self.queue.surplus() as u64 * self.flash.segments.size
    }

    /// Whether a segment should be reclaimed, so that one is free by the time that it is needed. Room that is kept
    /// ready holds no items, so a small flash keeps less than would let every file write without a break.
    pub fn needs_segment(&self) -> bool {
        let segments = &self.flash.segments;
        let ample = 2 * segments.size * segments.by_file.len() as u64;
        self.room() < (segments.capacity() / 256).clamp(segments.size / 2, ample)
    }

    fn can_rewrite(&self) -> bool {
        self.open(Stream::Rewrites).is_some() || self.queue.has_spare()
    }

    fn expects_segment(&self) -> bool {
        self.quarantined.iter().any(|&(_, segment)| !self.is_set_aside(segment))
    }

    /// Whether only evictions can make room for another rewrite.
    pub fn is_exhausted(&self) -> bool {
        !self.can_rewrite() && !self.expects_segment()
    }

    /// Whether rewrites must wait for a segment that is in quarantine.
    pub fn awaits_quarantine(&self) -> bool {
        !self.can_rewrite() && self.expects_segment()
    }
}

impl ActiveSegment {
    fn publish_tail(&self, flash: &Flash) {
        let offset = self.unreserved.start - self.number as u64 * flash.segments.size;
        *flash.segments.all[self.number].tail.lock() =
            self.stream.map(|stream| Tail { offset, is_for_rewrites: stream == Stream::Rewrites });
    }

    fn room(&self) -> u64 {
        self.unreserved.end - self.unreserved.start
    }
}
