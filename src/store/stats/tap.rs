//! Two samples of a shard's traffic. A spatial sample (every request for a subset of keys) drives cache
//! simulation, but seldom includes a hot key. Random draws from all requests find the hot keys.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::family::{FamilyId, Outline};
use crate::learn::{LearnerHandle, SampleBuffer};
use crate::policy::Micros;
use crate::sketch::KeySample;
use crate::store::items::{Found, Items};
use crate::store::{Expiry, Key, Seconds};

/// Small, because a worker on the same core may wait while a whole batch is processed.
const BATCH: usize = 32;
/// The mean gap between draws grows by one for every this many draws in a second. So an idle server reports
/// every request, and a busy one a few thousand a second.
const DRAWS_PER_STEP: usize = 16;
/// Evictions give only a mean age, so their gaps grow this much faster.
const SPARSER_EVICTIONS: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Action {
    Hit,
    Miss,
    /// A write that follows a miss, and the time between them.
    Fill(Option<Micros>),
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
    pub family: FamilyId,
    pub outline: Outline,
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
    /// A random draw of the evictions, with the time since the item's last access.
    Evicted {
        key: Box<[u8]>,
        idle: Seconds,
    },
    /// A sampled key's value was compressed, or made plain again.
    Resized {
        hash: u64,
        size: u32,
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
    /// The threshold of the [`KeySample`] that the listener wants.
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
    until_eviction_drawn: u64,
    request_pace: Pace,
    eviction_pace: Pace,
    shards: usize,
    random: fastrand::Rng,
}

/// What a tap needs to know of its shard.
#[derive(Clone, Copy)]
pub struct ShardStatus {
    pub now: Seconds,
    pub capacity: usize,
}

impl ShardStatus {
    #[inline(always)]
    pub fn of(items: &Items) -> Self {
        Self { now: items.now, capacity: items.capacity }
    }
}

/// Spaces random draws out as a second goes on.
#[derive(Default)]
struct Pace {
    second: Seconds,
    draws: usize,
}

impl Pace {
    /// The mean of the current gap.
    fn weight(&self, shards: usize) -> u32 {
        1 + (self.draws * shards / DRAWS_PER_STEP) as u32
    }

    fn next_gap(&mut self, now: Seconds, shards: usize, random: &mut fastrand::Rng) -> u64 {
        (self.second, self.draws) = (now, if self.second == now { self.draws + 1 } else { 0 });
        random.u64(1..2 * u64::from(self.weight(shards)))
    }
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
            until_eviction_drawn: until_drawn,
            request_pace: Pace::default(),
            eviction_pace: Pace::default(),
            reads: 0,
            misses: 0,
            shards,
            random: fastrand::Rng::new(),
        }
    }

    #[inline(always)]
    pub fn record(
        &mut self,
        key: Key,
        action: Action,
        size: u32,
        expiry: Expiry,
        status: ShardStatus,
        mut family: impl FnMut() -> FamilyId,
    ) {
        self.reads += u64::from(matches!(action, Action::Hit | Action::Miss));
        self.misses += u64::from(action == Action::Miss);
        self.until_drawn -= 1;
        if self.until_drawn == 0 || self.sample.contains_remixed(key.hash) {
            self.report(key, action, size, expiry, status, &mut family);
        }
    }

    #[cold]
    fn report(
        &mut self,
        key: Key,
        action: Action,
        size: u32,
        expiry: Expiry,
        status: ShardStatus,
        family: &mut dyn FnMut() -> FamilyId,
    ) {
        let (Some((sample_buffer, _)), now) = (&mut self.sink, status.now) else { return };
        if self.sample.contains_remixed(key.hash) {
            sample_buffer.push(Observation::Sampled(Request {
                hash: key.hash,
                action,
                size,
                ttl: expiry.seconds_left(now),
                family: family(),
                outline: Outline::of(key.bytes),
                now,
            }));
        }
        if self.until_drawn == 0 {
            sample_buffer.push(Observation::Drawn {
                key: key.bytes.into(),
                action,
                size,
                weight: self.request_pace.weight(self.shards),
            });
            self.until_drawn = self.request_pace.next_gap(now, self.shards, &mut self.random);
        }
        if sample_buffer.waiting() >= BATCH {
            self.deliver(status);
        }
    }

    #[inline]
    pub fn record_eviction(&mut self, items: &Items, found: &Found) {
        self.until_eviction_drawn -= 1;
        if self.until_eviction_drawn == 0 {
            self.report_eviction(items, found);
        }
    }

    #[cold]
    fn report_eviction(&mut self, items: &Items, found: &Found) {
        let Some((sample_buffer, _)) = &mut self.sink else { return };
        let (key, idle) = (items.arena.key(found.location).into(), found.header.idle_for(items.now));
        sample_buffer.push(Observation::Evicted { key, idle });
        self.until_eviction_drawn =
            self.eviction_pace.next_gap(items.now, self.shards * SPARSER_EVICTIONS, &mut self.random);
    }

    pub fn record_resize(&mut self, key: Key, size: u32, status: ShardStatus) {
        if let Some((sample_buffer, _)) =
            self.sink.as_mut().filter(|_| self.sample.contains_remixed(key.hash))
        {
            sample_buffer.push(Observation::Resized { hash: key.hash, size });
            if sample_buffer.waiting() >= BATCH {
                self.deliver(status);
            }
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
