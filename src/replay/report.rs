//! What a replay counted, after its warm-up.

use std::time::{Duration, Instant};

use hdrhistogram::Histogram;

use crate::trace::HitCounts;

pub struct Report {
    pub counts: HitCounts,
    /// Values that were too large to send, or that the server would not store.
    pub refused: u64,
    /// From the write of a request's batch to its reply, in nanoseconds.
    pub latency: Histogram<u64>,
    /// The most that a request was sent after it was due.
    pub lag: Duration,
    /// From the first write of a counted request to the last reply.
    span: Option<(Instant, Instant)>,
}

impl Report {
    pub(super) fn new() -> anyhow::Result<Self> {
        Ok(Self {
            counts: HitCounts::default(),
            refused: 0,
            latency: Histogram::new(3)?,
            lag: Duration::ZERO,
            span: None,
        })
    }

    pub fn elapsed(&self) -> Duration {
        self.span.map_or(Duration::ZERO, |(start, end)| end - start)
    }

    pub(super) fn cover(&mut self, start: Instant, end: Instant) {
        self.span = Some(self.span.map_or((start, end), |(first, last)| (first.min(start), last.max(end))));
    }

    pub(super) fn add(&mut self, other: &Self) -> anyhow::Result<()> {
        self.counts += other.counts;
        self.lag = self.lag.max(other.lag);
        self.refused += other.refused;
        if let Some((start, end)) = other.span {
            self.cover(start, end);
        }
        Ok(self.latency.add(&other.latency)?)
    }
}
