//! Appends records to the open segment, a batch at a time.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::record::Window;
use super::write_limit::WriteLimit;
use super::{Extent, Fault, Flash};
use crate::memory::PAGE_SIZE;
use crate::policy::tiering::SegmentQueue;
use crate::store::{Seconds, Value};

/// How long a segment is left alone after a write to it failed.
const QUARANTINE: Duration = Duration::from_secs(10);

pub struct Log {
    pub flash: Arc<Flash>,
    pub queue: SegmentQueue,
    pub limit: WriteLimit,
    /// The open segment, and where its next batch starts.
    open: Option<(usize, u64)>,
    last_generation: u64,
    quarantined: VecDeque<(Instant, usize)>,
    /// Writes that have failed in a row.
    pub failures: usize,
}

impl Log {
    /// Segments that have a generation were restored.
    pub fn new(flash: Arc<Flash>, now: Seconds) -> Self {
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
            limit: WriteLimit::new(flash.write_limit, now),
            open: None,
            last_generation,
            quarantined: VecDeque::new(),
            failures: 0,
            flash,
        }
    }

    pub fn advance_to(&mut self, now: Seconds) {
        self.limit.refill(now);
        while let Some((_, segment)) =
            self.quarantined.pop_front_if(|(since, _)| since.elapsed() > QUARANTINE)
        {
            self.queue.seal(segment);
        }
    }

    /// Writes the first of `records`, as many as there is room and budget for, and returns where they lie.
    pub fn append(&mut self, records: &[(&[u8], Value)], is_rewrite: bool) -> Vec<Extent> {
        let mut extents = Vec::new();
        while extents.len() < records.len()
            && let Some((segment, start)) = self.open.or_else(|| self.open_next(is_rewrite))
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
            if extents.len() > first && !self.write(segment, batch) {
                extents.truncate(first);
                break;
            }
            if next_end > segment_end {
                self.open = None;
                self.queue.seal(segment);
            } else if next_end > affordable {
                break;
            }
        }
        self.flash.counters.written_items.inc_by(extents.len() as u64);
        extents
    }

    fn open_next(&mut self, is_rewrite: bool) -> Option<(usize, u64)> {
        let segment = self.queue.take_free(is_rewrite)?;
        self.last_generation += 1;
        self.flash.segments.all[segment].generation.store(self.last_generation, Relaxed);
        self.flash.counters.opened_segments.inc();
        self.open = Some((segment, self.flash.segments.addresses(segment).start));
        self.open
    }

    /// Returns whether it succeeded.
    fn write(&mut self, segment: usize, mut batch: Window) -> bool {
        batch.pages.pad_to_page();
        let (device, offset) = self.flash.locate(batch.start);
        if let Err(error) = self.flash.timed(|| device.write(offset, &batch.pages)) {
            self.flash.counters.count(Fault::Write);
            device
                .warn(format_args!("a write failed, so values may be evicted from memory instead: {error}"));
            self.quarantined.push_back((Instant::now(), segment));
            (self.open, self.failures) = (None, self.failures + 1);
            return false;
        }
        self.limit.spend(batch.pages.len() as u64);
        self.flash.counters.written_bytes.inc_by(batch.pages.len() as u64);
        (self.open, self.failures) = (Some((segment, batch.end())), 0);
        true
    }
}
