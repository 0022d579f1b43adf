//! Appends records, a batch at a time. Rewritten ones have a segment of their own: among new ones they would die
//! early, and have those rewritten in turn.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::record::Window;
use super::write_limit::WriteLimit;
use super::{Extent, Fault, Flash};
use crate::memory::PAGE_SIZE;
use crate::policy::tiering::SegmentQueue;
use crate::store::{Seconds, Value};
use crate::time;

/// How long a segment is left alone after a write to it failed.
const QUARANTINE: Duration = Duration::from_secs(10);

pub struct Log {
    pub flash: Arc<Flash>,
    pub queue: SegmentQueue,
    pub limit: WriteLimit,
    /// The open segments, for new records and for rewrites, and where their next batches start.
    open: [Option<(usize, u64)>; 2],
    last_generation: u64,
    /// Segments that are out of the queue, and until when.
    quarantined: Vec<(Instant, usize)>,
    /// Writes that have failed in a row.
    pub failures: usize,
}

impl Log {
    /// Segments that have a generation were restored.
    pub fn new(flash: Arc<Flash>, limit: WriteLimit) -> Self {
        let segments = &flash.segments;
        let (mut free, mut sealed): (Vec<_>, Vec<_>) =
            (0..segments.all.len()).partition(|&number| segments.all[number].generation() == 0);
        sealed.sort_by_key(|&number| segments.all[number].generation());
        // The files take turns, each in proportion to its size.
        free.sort_by_key(|&number| {
            let file = &segments.by_file[segments.locate(segments.addresses(number).start).0];
            ((number - file.start) << 24) / file.len()
        });
        // A random start, so that no record of an earlier run has a generation of this one.
        let last_generation =
            sealed.last().map_or(fastrand::u64(1..1 << 62), |&newest| segments.all[newest].generation());
        Self {
            queue: SegmentQueue::new(segments.size, free.into(), sealed.into()),
            limit,
            open: [None; 2],
            last_generation,
            quarantined: Vec::new(),
            failures: 0,
            flash,
        }
    }

    pub fn advance_to(&mut self, now: Seconds) {
        self.limit.refill(now);
        for (_, segment) in self.quarantined.extract_if(.., |&mut (until, _)| until <= time::now()) {
            self.queue.seal(segment);
        }
    }

    pub fn quarantine(&mut self, segment: usize, duration: Duration) {
        self.quarantined.push((time::now() + duration, segment));
    }

    /// Writes the first of `records`, as many as there is room and budget for, and returns where they lie.
    pub fn append(&mut self, records: &[(&[u8], Value)], is_rewrite: bool) -> Vec<Extent> {
        let (mut extents, stream) = (Vec::new(), usize::from(is_rewrite));
        while extents.len() < records.len()
            && let Some((segment, start)) = self.open[stream].take().or_else(|| self.open_next(is_rewrite))
        {
            let (segments, first) = (&self.flash.segments, extents.len());
            let affordable = start.saturating_add(self.limit.left() / PAGE_SIZE as u64 * PAGE_SIZE as u64);
            let (mut batch, segment_end) = (Window::at(start), segments.addresses(segment).end);
            let mut next_end = start;
            for &(key, value) in &records[first..] {
                next_end = batch.next_extent(key, value).end();
                if next_end > segment_end.min(affordable) {
                    break;
                }
                extents.push(batch.append(segments.origin(start), key, value));
            }
            batch.pages.pad_to_page();
            if extents.len() > first && !self.write(segment, &batch) {
                extents.truncate(first);
                break;
            }
            self.queue.record_write(segment, extents[first..].iter().map(|extent| extent.len()).sum());
            if next_end > segment_end {
                self.queue.seal(segment);
            } else {
                self.open[stream] = Some((segment, batch.end()));
                break;
            }
        }
        self.flash.counters.written_items.inc_by(extents.len() as u64);
        extents
    }

    /// For a new record.
    pub fn has_room(&self) -> bool {
        self.open[0].is_some() || !self.queue.is_short()
    }

    /// Whether a segment should be reclaimed, so that one is free by the time that it is needed.
    pub fn needs_segment(&self) -> bool {
        let segments = &self.flash.segments;
        let is_half_used =
            |(segment, next): (usize, u64)| segments.addresses(segment).end - next < segments.size / 2;
        self.queue.is_short() && self.open[0].is_none_or(is_half_used)
    }

    fn can_rewrite(&self) -> bool {
        self.open[1].is_some() || self.queue.has_spare()
    }

    /// Whether only evictions can make room for another rewrite.
    pub fn is_out_of_space(&self) -> bool {
        !self.can_rewrite() && self.quarantined.is_empty()
    }

    /// Whether rewrites must wait for a segment that is set aside.
    pub fn awaits_quarantine(&self) -> bool {
        !self.can_rewrite() && !self.quarantined.is_empty()
    }

    fn open_next(&mut self, is_rewrite: bool) -> Option<(usize, u64)> {
        let segment = self.queue.take_free(is_rewrite)?;
        self.last_generation += 1;
        self.flash.segments.all[segment].generation.store(self.last_generation, Relaxed);
        self.flash.counters.opened_segments.inc();
        self.flash.usable_size.store(self.queue.usable_size(), Relaxed);
        Some((segment, self.flash.segments.addresses(segment).start))
    }

    /// Returns whether it succeeded.
    fn write(&mut self, segment: usize, batch: &Window) -> bool {
        let (device, offset) = self.flash.locate(batch.start);
        if let Err(error) = self.flash.timed(|| device.write(offset, &batch.pages)) {
            self.flash.counters.count(Fault::Write);
            device
                .warn(format_args!("a write failed, so values may be evicted from memory instead: {error}"));
            self.quarantine(segment, QUARANTINE);
            self.failures += 1;
            return false;
        }
        self.limit.spend(batch.pages.len() as u64);
        self.flash.counters.written_bytes.inc_by(batch.pages.len() as u64);
        self.failures = 0;
        true
    }
}
