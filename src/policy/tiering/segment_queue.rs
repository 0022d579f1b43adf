//! The order in which segments of the flash are written and reclaimed.

use std::collections::VecDeque;
use std::ops::Range;

/// Kept for the records that outlive their segment.
const SPARE_SEGMENTS: usize = 1;

/// A segment is compacted without evictions if its live share is at most this many times the dead share of the
/// whole flash. So up to four fifths of the flash can be live under random overwrites, and all of it without.
const MAX_LIVE_PER_DEAD: f64 = 4.0;

/// A filtered segment with a larger live share stays as it is.
const MAX_FILTERED_SHARE: f64 = 2.0 / 3.0;

/// What to do next for a free segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reclaim {
    /// Rewrite all that is live in this segment.
    Compact(usize),
    /// Evict what the forecast finds not worth a rewrite. [`SegmentQueue::after_filter`] must follow.
    Filter(usize),
    /// Evict this many bytes of the policy's victims, and ask again.
    Evict(u64),
}

/// A power of two: small beside the flash, and large beside the largest item.
pub fn segment_size(flash_size: u64, max_item_size: u64) -> u64 {
    let wanted = (flash_size / 256).min(64 << 20).max(8 * max_item_size);
    1 << wanted.min(flash_size / 32).max(1).ilog2()
}

pub struct SegmentQueue {
    segment_size: u64,
    free: VecDeque<usize>,
    /// Oldest first.
    sealed: VecDeque<usize>,
    /// Out of both queues for now.
    withheld_free: VecDeque<usize>,
    withheld_sealed: VecDeque<usize>,
    /// The bytes of each segment's records, live or dead. What a record could not use is neither.
    written: Vec<u64>,
    /// The last filtered segment was not freed, and the next may not be either.
    was_futile: bool,
}

impl SegmentQueue {
    /// What is not live in the `sealed` ones is taken to be dead.
    pub fn new(segment_size: u64, free: VecDeque<usize>, sealed: VecDeque<usize>) -> Self {
        Self {
            segment_size,
            written: vec![segment_size; free.len() + sealed.len()],
            free,
            sealed,
            withheld_free: VecDeque::new(),
            withheld_sealed: VecDeque::new(),
            was_futile: false,
        }
    }

    /// The bytes of records that policies count on. It is below what the log holds when nothing is dead, or else the
    /// oldest segment would always be state that has yet to have its stay.
    pub fn usable_size(&self) -> u64 {
        let segments = self.written.len() as u64;
        self.written.iter().sum::<u64>() / segments * segments.saturating_sub(SPARE_SEGMENTS as u64 + 1) / 20
            * 19
    }

    /// The free segments that new records may use.
    pub fn surplus(&self) -> usize {
        self.free.len().saturating_sub(SPARE_SEGMENTS)
    }

    pub fn is_short(&self) -> bool {
        self.surplus() == 0
    }

    pub fn has_spare(&self) -> bool {
        self.free.len() >= SPARE_SEGMENTS
    }

    /// Whether a segment can be freed with no rewrite.
    pub fn has_dead(&self, live: impl Fn(usize) -> u64) -> bool {
        self.sealed.iter().any(|&segment| live(segment) == 0)
    }

    pub fn take_free(&mut self, is_rewrite: bool) -> Option<usize> {
        let segment = if self.is_short() && !is_rewrite { None } else { self.free.pop_front() }?;
        self.written[segment] = 0;
        Some(segment)
    }

    pub fn has_free_among(&self, segments: &Range<usize>) -> bool {
        self.next_free_among(segments).is_some()
    }

    /// For new records.
    pub fn take_free_among(&mut self, segments: &Range<usize>) -> Option<usize> {
        let segment = self.free.remove(self.next_free_among(segments)?)?;
        self.written[segment] = 0;
        Some(segment)
    }

    fn next_free_among(&self, segments: &Range<usize>) -> Option<usize> {
        self.free.iter().position(|segment| segments.contains(segment)).filter(|_| !self.is_short())
    }

    /// Takes these segments out of the queues, and puts back all others that were out. Those are the oldest now.
    pub fn withhold(&mut self, is_withheld: impl Fn(usize) -> bool) {
        let is_withheld = |&segment: &usize| is_withheld(segment);
        (self.withheld_free, self.free) =
            self.free.drain(..).chain(self.withheld_free.drain(..)).partition(is_withheld);
        (self.withheld_sealed, self.sealed) =
            self.withheld_sealed.drain(..).chain(self.sealed.drain(..)).partition(is_withheld);
    }

    pub fn record_write(&mut self, segment: usize, bytes: u64) {
        self.written[segment] += bytes;
    }

    pub fn seal(&mut self, segment: usize) {
        self.sealed.push_back(segment);
    }

    /// Takes a sealed segment out of the queue, for more records after its first `written` bytes.
    pub fn reopen(&mut self, segment: usize, written: u64) {
        self.sealed.retain(|&sealed| sealed != segment);
        self.written[segment] = written;
    }

    pub fn release(&mut self, segment: usize) {
        self.free.push_back(segment);
    }

    /// Returns whether to compact the segment. If not, it goes to the back of the queue, which costs no writes.
    pub fn after_filter(&mut self, segment: usize, live_bytes: u64) -> bool {
        self.was_futile = self.live_share(segment, live_bytes) > MAX_FILTERED_SHARE;
        if self.was_futile {
            self.seal(segment);
        }
        !self.was_futile
    }

    fn live_share(&self, segment: usize, live_bytes: u64) -> f64 {
        live_bytes as f64 / self.written[segment].max(1) as f64
    }

    /// Whether a segment can be freed only at the cost of evictions. `live` gives a segment's live bytes.
    pub fn is_full(&self, live: impl Fn(usize) -> u64) -> bool {
        self.cheap_to_compact(live).is_none()
    }

    /// A segment that it names is the caller's to [`release`](Self::release). Returns `None` if none is sealed.
    pub fn next_reclaim(&mut self, live: impl Fn(usize) -> u64, has_forecast: bool) -> Option<Reclaim> {
        if let Some(position) = self.cheap_to_compact(live) {
            self.sealed.remove(position).map(Reclaim::Compact)
        } else if has_forecast && !std::mem::take(&mut self.was_futile) {
            self.sealed.pop_front().map(Reclaim::Filter)
        } else {
            self.sealed.front().map(|_| Reclaim::Evict(self.segment_size / 4))
        }
    }

    fn cheap_to_compact(&self, live: impl Fn(usize) -> u64) -> Option<usize> {
        let shares = self.sealed.iter().map(|&segment| self.live_share(segment, live(segment)));
        let mean = shares.clone().sum::<f64>() / self.sealed.len() as f64;
        let (least, position) = shares.zip(0..).min_by(|one, other| one.0.total_cmp(&other.0))?;
        (least <= MAX_LIVE_PER_DEAD * (1.0 - mean)).then_some(position)
    }
}
