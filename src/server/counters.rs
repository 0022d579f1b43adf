//! Per-worker traffic counters, and the kinds of connection event.

use std::time::Duration;

use super::Server;
use super::connections::{CONNECTION_EVENTS, ConnectionEvent};
use crate::store::{Counters, Tally, Totals, Usage};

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
    pub bytes_read: Tally,
    pub bytes_written: Tally,
    latency_nanos: Tally,
    latency: [Tally; LATENCY_BUCKETS],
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

/// The server's statistics at one moment, summed over the workers.
#[derive(Clone)]
pub struct StatsSnapshot {
    pub operations: Totals,
    pub usage: Usage,
    pub bytes_read: u64,
    pub bytes_written: u64,
    events: [u64; CONNECTION_EVENTS],
    pub latency: [u64; LATENCY_BUCKETS],
    pub latency_sum: Duration,
}

impl Server {
    /// The memory that counts against the limit, by purpose.
    pub fn memory_by_purpose(&self, usage: &Usage) -> [(&'static str, usize); 4] {
        let learner = self.eviction.load().learner.memory();
        [
            ("items", usage.item_memory),
            ("index", usage.index_memory),
            ("policy", usage.policy_memory),
            ("learner", learner),
        ]
    }

    pub fn stats(&self) -> StatsSnapshot {
        let sum = |tally: &dyn Fn(&WorkerCounters) -> &Tally| {
            self.counters.iter().map(|counters| tally(counters).get()).sum()
        };
        StatsSnapshot {
            operations: Totals::of(self.counters.iter().map(|counters| &counters.operations)),
            usage: self.store.usage(),
            bytes_read: sum(&|counters| &counters.bytes_read),
            bytes_written: sum(&|counters| &counters.bytes_written),
            events: self.connections.events(),
            latency: std::array::from_fn(|bucket| sum(&|counters| &counters.latency[bucket])),
            latency_sum: Duration::from_nanos(sum(&|counters| &counters.latency_nanos)),
        }
    }
}

impl StatsSnapshot {
    pub fn count(&self, event: ConnectionEvent) -> u64 {
        self.events[event as usize]
    }

    /// Subtracts an earlier snapshot from the counters that `stats reset` resets.
    pub fn since(mut self, earlier: &Self) -> Self {
        self.operations = self.operations.since(&earlier.operations);
        self.usage.losses = self.usage.losses.since(earlier.usage.losses);
        for (losses, &earlier) in self.usage.losses_by_slab.iter_mut().zip(&earlier.usage.losses_by_slab) {
            *losses = losses.since(earlier);
        }
        self.bytes_read -= earlier.bytes_read;
        self.bytes_written -= earlier.bytes_written;
        self.events = std::array::from_fn(|kind| self.events[kind] - earlier.events[kind]);
        self
    }
}
