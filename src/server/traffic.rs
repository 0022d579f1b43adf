//! What each worker counts, and the sum over all of them.

use std::time::Duration;

use super::Server;
use super::connections::{INCIDENTS, Incident};
use crate::store::{Counters, Tally, Totals, Usage};

/// The last bucket has no bound.
pub const LATENCY_BUCKETS: usize = 18;

/// The buckets double from one microsecond.
pub fn latency_bound(bucket: usize) -> Duration {
    Duration::from_micros(1 << bucket)
}

/// Written by one worker alone, and aligned so that no two share a cache line.
#[derive(Default)]
#[repr(align(128))]
pub struct Traffic {
    pub bytes_read: Tally,
    pub bytes_written: Tally,
    latency_nanos: Tally,
    latency: [Tally; LATENCY_BUCKETS],
    pub operations: Counters,
}

impl Traffic {
    #[inline]
    pub fn record_batch(&self, took: Duration) {
        let nanos = took.as_nanos() as u64;
        let bucket = nanos.div_ceil(1000).next_power_of_two().ilog2() as usize;
        self.latency[bucket.min(LATENCY_BUCKETS - 1)].add(1);
        self.latency_nanos.add(nanos);
    }
}

/// The server's figures at one moment.
#[derive(Clone)]
pub struct Figures {
    pub operations: Totals,
    pub usage: Usage,
    pub bytes_read: u64,
    pub bytes_written: u64,
    incidents: [u64; INCIDENTS],
    pub latency: [u64; LATENCY_BUCKETS],
    pub latency_sum: Duration,
}

impl Server {
    /// All that the memory limit bounds.
    pub fn memory_by_purpose(&self, usage: &Usage) -> [(&'static str, usize); 4] {
        let learner = self.eviction.load().learner.memory();
        [
            ("items", usage.item_memory),
            ("index", usage.index_memory),
            ("policy", usage.policy_memory),
            ("learner", learner),
        ]
    }

    pub fn figures(&self) -> Figures {
        let sum = |tally: &dyn Fn(&Traffic) -> &Tally| {
            self.traffic.iter().map(|traffic| tally(traffic).get()).sum()
        };
        Figures {
            operations: Totals::of(self.traffic.iter().map(|traffic| &traffic.operations)),
            usage: self.store.usage(),
            bytes_read: sum(&|traffic| &traffic.bytes_read),
            bytes_written: sum(&|traffic| &traffic.bytes_written),
            incidents: self.connections.incidents(),
            latency: std::array::from_fn(|bucket| sum(&|traffic| &traffic.latency[bucket])),
            latency_sum: Duration::from_nanos(sum(&|traffic| &traffic.latency_nanos)),
        }
    }
}

impl Figures {
    pub fn count(&self, incident: Incident) -> u64 {
        self.incidents[incident as usize]
    }

    /// Takes what `stats` counts back to an earlier moment.
    pub fn since(mut self, earlier: &Self) -> Self {
        self.operations = self.operations.since(&earlier.operations);
        self.usage.losses = self.usage.losses.since(earlier.usage.losses);
        for (losses, &earlier) in self.usage.losses_by_slab.iter_mut().zip(&earlier.usage.losses_by_slab) {
            *losses = losses.since(earlier);
        }
        self.bytes_read -= earlier.bytes_read;
        self.bytes_written -= earlier.bytes_written;
        self.incidents = std::array::from_fn(|kind| self.incidents[kind] - earlier.incidents[kind]);
        self
    }
}
