//! Two samples of a shard's traffic. A spatial sample (every request for a subset of keys) drives cache
//! simulation, but seldom includes a hot key. Random draws from all requests find the hot keys.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::learn::{LearnerHandle, SampleBuffer};
use crate::policy::prefix_id;
use crate::sketch::KeySample;
use crate::store::{Expiry, Key, Seconds};

/// Small, because a worker on the same core may wait while a whole batch is processed.
const BATCH: usize = 32;
/// The mean gap between draws grows by one for every this many draws in a second. So an idle server reports
/// every request, and a busy one a few thousand a second.
const DRAWS_PER_STEP: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Action {
    Hit,
    Miss,
    /// A write that follows a miss.
    Fill,
    Write,
    Delete,
}

#[derive(Clone, Copy)]
pub struct Request {
    pub hash: u64,
    pub action: Action,
    /// The item's size, or zero if there is no item.
    pub size: u32,
    pub ttl: Option<u32>,
    pub prefix: u32,
    pub now: Seconds,
}

pub enum Observation {
    Sampled(Request),
    /// A random draw, which represents `weight` requests.
    Drawn {
        key: Box<[u8]>,
        action: Action,
        size: u32,
        weight: u32,
    },
    /// Ends each batch: the shard's counts since the last batch, and the whole cache's capacity.
    Totals {
        reads: u64,
        misses: u64,
        capacity: u64,
        now: Seconds,
    },
    Flushed,
}

/// The receiver of all shards' samples.
pub struct Listener {
    pub link: LearnerHandle<Observation>,
    /// Of the [`KeySample`] that the listener wants.
    pub threshold: Arc<AtomicU64>,
}

/// The fields that every request touches come first.
#[repr(C)]
pub struct Tap {
    sample: KeySample,
    until_drawn: u64,
    reads: u64,
    misses: u64,
    sink: Option<(SampleBuffer<Observation>, Arc<AtomicU64>)>,
    weight: u32,
    drawn: (Seconds, usize),
    shards: usize,
    random: fastrand::Rng,
}

/// What a tap needs to know of its shard.
#[derive(Clone, Copy)]
pub struct ShardStatus {
    pub now: Seconds,
    pub capacity: usize,
}

impl Tap {
    pub fn new(listener: Option<&Listener>, shard: usize, shards: usize) -> Self {
        let sink = listener
            .map(|listener| (listener.link.sample_buffer(shard, BATCH + 3), Arc::clone(&listener.threshold)));
        let (sample, until_drawn) =
            if sink.is_some() { (KeySample::ALL, 1) } else { (KeySample::NONE, u64::MAX) };
        Self {
            sink,
            sample,
            until_drawn,
            weight: 1,
            drawn: (0, 0),
            reads: 0,
            misses: 0,
            shards,
            random: fastrand::Rng::new(),
        }
    }

    #[inline(always)]
    pub fn record(&mut self, key: Key, action: Action, size: u32, expiry: Expiry, status: ShardStatus) {
        self.reads += u64::from(matches!(action, Action::Hit | Action::Miss));
        self.misses += u64::from(action == Action::Miss);
        self.until_drawn -= 1;
        if self.until_drawn == 0 || self.sample.contains_remixed(key.hash) {
            self.report(key, action, size, expiry, status);
        }
    }

    #[cold]
    fn report(&mut self, key: Key, action: Action, size: u32, expiry: Expiry, status: ShardStatus) {
        let (Some((sample_buffer, _)), now) = (&mut self.sink, status.now) else { return };
        if self.sample.contains_remixed(key.hash) {
            sample_buffer.push(Observation::Sampled(Request {
                hash: key.hash,
                action,
                size,
                ttl: expiry.seconds_left(now),
                prefix: prefix_id(key.bytes),
                now,
            }));
        }
        if self.until_drawn == 0 {
            sample_buffer.push(Observation::Drawn {
                key: key.bytes.into(),
                action,
                size,
                weight: self.weight,
            });
            self.drawn = (now, if self.drawn.0 == now { self.drawn.1 + 1 } else { 0 });
            self.weight = 1 + (self.drawn.1 * self.shards / DRAWS_PER_STEP) as u32;
            self.until_drawn = self.random.u64(1..2 * u64::from(self.weight));
        }
        if sample_buffer.waiting() >= BATCH {
            self.deliver(status);
        }
    }

    pub fn record_flush(&mut self, status: ShardStatus) {
        if let Some((sample_buffer, _)) = &mut self.sink {
            sample_buffer.push(Observation::Flushed);
        }
        self.deliver(status);
    }

    /// Sends the buffered samples, and picks up the listener's current sampling rate.
    pub fn deliver(&mut self, ShardStatus { now, capacity }: ShardStatus) {
        let Some((sample_buffer, threshold)) = &mut self.sink else { return };
        self.sample = KeySample::from_threshold(threshold.load(Relaxed));
        if sample_buffer.waiting() > 0 || self.reads > 0 {
            let (reads, misses) = (std::mem::take(&mut self.reads), std::mem::take(&mut self.misses));
            sample_buffer.push(Observation::Totals {
                reads,
                misses,
                capacity: (capacity * self.shards) as u64,
                now,
            });
            sample_buffer.flush();
        }
    }
}
