//! How one file has been answering the writers and the reclaimers.

use std::ops::Range;
use std::time::{Duration, Instant};

use super::{IO_TIMEOUT, MAX_WRITE_WAIT};

/// A file gets a pause after more than this many of its writes have failed in a row.
const MAX_FAILURES: usize = 2;
const FAILURE_PAUSE: Duration = Duration::from_secs(1);

/// A faulty file is tried again this long after its last slow or failed call.
const RETRY_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq)]
pub enum Operation {
    /// Of values that leave memory. Only these free any.
    Write,
    Rewrite,
    Read,
}

#[derive(Clone, Copy, PartialEq)]
pub struct Call {
    pub operation: Operation,
    pub started: Instant,
}

#[derive(Default)]
pub struct FileStatus {
    /// Oldest first.
    in_flight: Vec<Call>,
    failures: usize,
    paused_until: Option<Instant>,
    was_slow: bool,
    /// From the start of the first slow or failed call to the end of the last. A timely write ends it.
    trouble: Option<Range<Instant>>,
}

impl FileStatus {
    pub fn begin(&mut self, call: Call) {
        self.in_flight.push(call);
    }

    pub fn end(&mut self, call: Call, is_failed_write: bool, now: Instant) {
        if let Some(position) = self.in_flight.iter().position(|&other| other == call) {
            self.in_flight.remove(position);
        }
        let (took, is_write) = (now - call.started, call.operation != Operation::Read);
        if is_failed_write || took >= MAX_WRITE_WAIT / 2 {
            self.trouble = Some(self.trouble.take().map_or(call.started, |trouble| trouble.start)..now);
        } else if is_write {
            self.trouble = None;
        }
        if is_write {
            self.was_slow = took >= MAX_WRITE_WAIT;
            self.failures = if is_failed_write { self.failures + 1 } else { 0 };
            self.paused_until = (self.failures > MAX_FAILURES).then(|| now + FAILURE_PAUSE);
        }
    }

    pub fn is_paused(&self, now: Instant) -> bool {
        self.paused_until.is_some_and(|until| now < until)
    }

    /// Whether its last writes give reason to wait for the next.
    pub fn keeps_up(&self, now: Instant) -> bool {
        !self.was_slow && !self.is_paused(now)
    }

    /// Whether it has been hung, slow or failing for as long as a call may take.
    pub fn is_faulty(&self, now: Instant) -> bool {
        let lasts = |trouble: &Range<Instant>| {
            let end = if self.failures > 0 { now } else { trouble.end };
            end - trouble.start >= IO_TIMEOUT && now - trouble.end < RETRY_INTERVAL
        };
        self.trouble.as_ref().is_some_and(lasts) || self.calls().any(|call| now - call.started >= IO_TIMEOUT)
    }

    /// Those in flight, oldest first.
    pub fn calls(&self) -> impl Iterator<Item = Call> {
        self.in_flight.iter().copied()
    }
}
