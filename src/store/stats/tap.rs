//! Two samples of a shard's traffic. A spatial sample (every request for a subset of keys) drives cache
//! simulation, but seldom includes a hot key. Random draws from all requests find the hot keys.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use super::draws::Draws;
use crate::family::{FamilyId, Outline};
use crate::learn::{LearnerHandle, SampleBuffer};
use crate::sketch::KeySample;
use crate::store::items::{Found, Items};
use crate::store::{Expiry, FillTime, Key, Seconds};
use crate::time;

/// Small, because a worker on the same core may wait while a whole batch is processed.
const BATCH: usize = 32;
/// A request is once more as likely to be drawn for each this many bytes, so that bandwidth is sampled well too.
const BYTES_PER_UNIT: u32 = 1 << 10;
/// Evictions give only rough figures, so their gaps grow this much faster.
const SPARSER_EVICTIONS: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Action {
    Hit,
    Miss,
    /// A write that follows a miss.
    Fill(Option<FillTime>),
    Write,
    Delete,
    /// An `add` that finds its key. It is no read, but shows that the item is in use.
    Conflict,
}

#[derive(Clone, Copy)]
pub struct Request {
    pub hash: u64,
    pub action: Action,
    /// The item's size, or zero if there is no item.
    pub size: u32,
    /// That of its value as clients see it, or zero if none is sent.
    pub len: u32,
    pub ttl: Option<u32>,
    pub family: FamilyId,
    pub outline: Outline,
    pub now: Seconds,
    pub at: Instant,
}

/// A random draw, which represents `weight` requests.
pub struct Drawn {
    pub key: Box<[u8]>,
    pub action: Action,
    pub size: u32,
    pub len: u32,
    pub weight: f64,
}

/// A random draw, which represents `weight` evictions.
pub struct Evicted {
    pub key: Box<[u8]>,
    /// The time since the item's last access.
    pub idle: Seconds,
    pub is_state: bool,
    pub weight: f64,
}

/// Exact counts of a shard, since its last batch.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Totals {
    pub reads: u64,
    pub misses: u64,
    pub fills: u64,
    pub backend_micros: u64,
}

/// What the whole cache has for items.
#[derive(Clone, Copy)]
pub struct Capacity {
    pub bytes: u64,
    /// LRU needs less memory of its own than most policies.
    pub with_lru: u64,
}

pub enum Observation {
    Sampled(Request),
    Drawn(Drawn),
    Evicted(Evicted),
    /// A sampled key's value was compressed, or made plain again.
    Resized {
        hash: u64,
        size: u32,
    },
    /// Ends each batch.
    Totals(Totals, Capacity, Seconds),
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
    totals: Totals,
    requests: Draws,
    /// Those of state are drawn apart, since they may be a few among many.
    evictions: [Draws; 2],
    sink: Option<(SampleBuffer<Observation>, Arc<AtomicU64>)>,
    /// The shard's part of what the policy and its learner take beyond LRU.
    pub policy_overhead: usize,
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

#[inline(always)]
fn units(size: u32) -> u32 {
    1 + size / BYTES_PER_UNIT
}

impl Tap {
    pub fn new(listener: Option<&Listener>, shard: usize, shards: usize) -> Self {
        let sink = listener
            .map(|listener| (listener.link.sample_buffer(shard, BATCH + 3), Arc::clone(&listener.threshold)));
        let draws = |streams| if sink.is_some() { Draws::new(streams) } else { Draws::never() };
        Self {
            sample: if sink.is_some() { KeySample::ALL } else { KeySample::NONE },
            totals: Totals::default(),
            requests: draws(shards),
            evictions: [(); 2].map(|()| draws(shards * SPARSER_EVICTIONS)),
            sink,
            policy_overhead: 0,
            shards,
            random: fastrand::Rng::new(),
        }
    }

    /// `describe` gives the key's family and the value's length, for the few requests that are reported.
    #[inline(always)]
    pub fn record(
        &mut self,
        key: Key,
        action: Action,
        size: u32,
        expiry: Expiry,
        status: ShardStatus,
        describe: impl FnOnce() -> (FamilyId, usize),
    ) {
        self.totals.reads += u64::from(matches!(action, Action::Hit | Action::Miss));
        self.totals.misses += u64::from(action == Action::Miss);
        if let Action::Fill(time) = action {
            self.totals.fills += 1;
            self.totals.backend_micros += time.map_or(0, |time| time.spent().into());
        }
        self.requests.count(units(size));
        if self.requests.is_due() || self.sample.contains_remixed(key.hash) {
            std::hint::cold_path();
            self.report(key, action, size, expiry, status, describe());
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
        (family, len): (FamilyId, usize),
    ) {
        let (Some((sample_buffer, _)), now, len) = (&mut self.sink, status.now, len as u32) else { return };
        if self.sample.contains_remixed(key.hash) {
            sample_buffer.push(Observation::Sampled(Request {
                hash: key.hash,
                action,
                size,
                len,
                ttl: expiry.seconds_left(now),
                family,
                outline: Outline::of(key.bytes),
                now,
                at: time::now(),
            }));
        }
        if self.requests.is_due() {
            let weight = self.requests.take(units(size), now, &mut self.random);
            sample_buffer.push(Observation::Drawn(Drawn {
                key: key.bytes.into(),
                action,
                size,
                len,
                weight,
            }));
        }
        if sample_buffer.waiting() >= BATCH {
            self.deliver(status);
        }
    }

    #[inline]
    pub fn record_eviction(&mut self, items: &Items, found: &Found, is_state: bool) {
        let draws = &mut self.evictions[usize::from(is_state)];
        draws.count(1);
        if draws.is_due() {
            self.report_eviction(items, found, is_state);
        }
    }

    #[cold]
    fn report_eviction(&mut self, items: &Items, found: &Found, is_state: bool) {
        let Some((sample_buffer, _)) = &mut self.sink else { return };
        let (key, idle) = (items.arena.key(found.location).into(), found.header.idle_for(items.now));
        let weight = self.evictions[usize::from(is_state)].take(1, items.now, &mut self.random);
        sample_buffer.push(Observation::Evicted(Evicted { key, idle, is_state, weight }));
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
        if sample_buffer.waiting() > 0 || self.totals.reads + self.totals.fills > 0 {
            let [bytes, with_lru] =
                [capacity, capacity + self.policy_overhead].map(|bytes| (bytes * self.shards) as u64);
            let totals = std::mem::take(&mut self.totals);
            sample_buffer.push(Observation::Totals(totals, Capacity { bytes, with_lru }, now));
            sample_buffer.flush();
        }
    }
}
