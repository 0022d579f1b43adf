//! Per-worker traffic counters, and the kinds of connection event.

use std::time::Duration;

use crate::store::{Counters, LocalCounter};

/// The last bucket is unbounded.
pub const LATENCY_BUCKETS: usize = 18;

/// A bucket's upper bound: 2^bucket microseconds.
pub fn latency_bound(bucket: usize) -> Duration {
    Duration::from_micros(1 << bucket)
}

/// Written by one worker only, and aligned to avoid false sharing.
#[derive(Default)]
#[repr(align(128))]
pub struct WorkerCounters {
    pub bytes_read: LocalCounter,
    pub bytes_written: LocalCounter,
    pub latency_nanos: LocalCounter,
    pub latency: [LocalCounter; LATENCY_BUCKETS],
    pub operations: Counters,
}

impl WorkerCounters {
    #[inline]
    pub fn record_batch(&self, took: Duration) {
        let nanos = took.as_nanos() as u64;
        let bucket = nanos.div_ceil(1000).next_power_of_two().ilog2() as usize;
        self.latency[bucket.min(LATENCY_BUCKETS - 1)].add(1);
        self.latency_nanos.add(nanos);
    }
}

/// Events rare enough to be counted in shared atomics without contention.
#[derive(Clone, Copy)]
pub enum ConnectionEvent {
    Accepted,
    Rejected,
    /// Accepting paused at the connection limit.
    AcceptPaused,
    Login,
    FailedLogin,
    FailedHandshake,
    /// Told to free its buffers, because the buffer budget was exceeded.
    Shed,
    IdleTimeout,
}

pub const CONNECTION_EVENTS: usize = ConnectionEvent::IdleTimeout as usize + 1;
