//! The order in which segments of the flash are written and reclaimed.

use std::collections::VecDeque;

/// Kept for the records that outlive their segment.
const SPARE_SEGMENTS: usize = 1;

/// A segment is compacted without evictions if its live share is at most this many times the dead share of the
/// whole flash. So up to four fifths of the flash can be live under random overwrites, and all of it without.
const MAX_LIVE_PER_DEAD: f64 = 3.0;

/// What to do next for a free segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reclaim {
    /// Rewrite all that is live in this segment.
    Compact(usize),
    /// Rewrite what the forecast finds worth it, and evict the rest.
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
    /// The last filtered segment was nearly all rewritten, so the next may free nothing either.
    was_futile: bool,
}

impl SegmentQueue {
    pub fn new(segment_size: u64, free: VecDeque<usize>, sealed: VecDeque<usize>) -> Self {
        Self { segment_size, free, sealed, was_futile: false }
    }

    pub fn is_short(&self) -> bool {
        self.free.len() <= SPARE_SEGMENTS
    }

    /// While it is false, the spare segment is open, and only rewrites may go there.
    pub fn has_spare(&self) -> bool {
        self.free.len() >= SPARE_SEGMENTS
    }

    pub fn take_free(&mut self, is_rewrite: bool) -> Option<usize> {
        if self.is_short() && !is_rewrite { None } else { self.free.pop_front() }
    }

    pub fn seal(&mut self, segment: usize) {
        self.sealed.push_back(segment);
    }

    /// Ends a reclaim.
    pub fn release(&mut self, segment: usize, rewritten_bytes: u64) {
        self.was_futile = rewritten_bytes > self.segment_size / 4 * 3;
        self.free.push_back(segment);
    }

    /// Whether more can be written only at the cost of evictions. `live` gives a segment's live bytes.
    pub fn is_full(&self, live: impl Fn(usize) -> u64) -> bool {
        self.is_short() && self.cheap_to_compact(live).is_none()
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
        let bytes = self.sealed.iter().map(|&segment| live(segment));
        let mean = bytes.clone().sum::<u64>() as f64 / self.sealed.len() as f64;
        let (least, position) = bytes.zip(0..).min()?;
        (least as f64 <= MAX_LIVE_PER_DEAD * (self.segment_size as f64 - mean)).then_some(position)
    }
}
