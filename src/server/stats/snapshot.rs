//! Sums the per-worker counters.

use std::time::Duration;

use crate::server::Server;
use crate::server::counters::{CONNECTION_EVENTS, ConnectionEvent, LATENCY_BUCKETS, WorkerCounters};
use crate::store::{LocalCounter, Totals, Usage};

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

impl StatsSnapshot {
    pub fn take(server: &Server) -> Self {
        let sum = |counter: &dyn Fn(&WorkerCounters) -> &LocalCounter| {
            server.counters.iter().map(|counters| counter(counters).get()).sum()
        };
        Self {
            operations: Totals::of(server.counters.iter().map(|counters| &counters.operations)),
            usage: server.store.usage(),
            bytes_read: sum(&|counters| &counters.bytes_read),
            bytes_written: sum(&|counters| &counters.bytes_written),
            events: server.connections.events(),
            latency: std::array::from_fn(|bucket| sum(&|counters| &counters.latency[bucket])),
            latency_sum: Duration::from_nanos(sum(&|counters| &counters.latency_nanos)),
        }
    }

    /// The view that the `stats` commands report: counters start from the last `stats reset`.
    pub fn since_reset(server: &Server) -> Self {
        let baseline = server.stats_baseline.lock();
        match &*baseline {
            Some(baseline) => Self::take(server).since(baseline),
            None => Self::take(server),
        }
    }

    pub fn count(&self, event: ConnectionEvent) -> u64 {
        self.events[event as usize]
    }

    /// Subtracts an earlier snapshot from the counters that `stats reset` resets.
    fn since(mut self, earlier: &Self) -> Self {
        self.operations = self.operations.since(&earlier.operations);
        self.usage.removals = self.usage.removals.since(earlier.usage.removals);
        for (removals, &earlier) in
            self.usage.removals_by_slab.iter_mut().zip(&earlier.usage.removals_by_slab)
        {
            *removals = removals.since(earlier);
        }
        self.bytes_read -= earlier.bytes_read;
        self.bytes_written -= earlier.bytes_written;
        self.events = std::array::from_fn(|kind| self.events[kind] - earlier.events[kind]);
        self
    }
}
