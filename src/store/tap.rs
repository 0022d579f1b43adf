//! A shard's reports on its traffic: every request for a sample of the keys, and a random draw of all
//! requests. A hot key is seldom in the first, and a cache cannot be simulated from the second.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::{Expiry, Key, Seconds};
use crate::learn::{Feed, Link};
use crate::policy::prefix_id;

/// Few, since a worker on the same core may have to wait until a whole batch has been looked at.
const BATCH: usize = 32;
/// The gap between drawn requests grows by one for each this many drawn in a second. So a quiet server
/// reports every request, and a busy one a few thousand.
const DRAWN_PER_STEP: usize = 16;

/// The share that takes in every key.
pub const ALL_KEYS: u64 = 1 << 32;

/// A key is sampled while this is below the share.
#[inline(always)]
pub fn lot(hash: u64) -> u64 {
    hash.wrapping_mul(0xa076_1d64_78bd_642f) >> 32
}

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
    /// What the item takes of the capacity, if there is one.
    pub size: u32,
    pub ttl: Option<u32>,
    pub prefix: u32,
    pub now: Seconds,
}

pub enum Observation {
    Sampled(Request),
    /// It stands for `weight` requests.
    Drawn {
        key: Box<[u8]>,
        action: Action,
        size: u32,
        weight: u32,
    },
    /// Ends each batch, with the shard's counts since the last, and the whole cache's room for items.
    Totals {
        reads: u64,
        misses: u64,
        capacity: u64,
        now: Seconds,
    },
    Flushed,
}

/// Where all shards report.
pub struct Listener {
    pub link: Link<Observation>,
    pub share: Arc<AtomicU64>,
}

/// What every request touches comes first.
#[repr(C)]
pub struct Tap {
    share: u64,
    until_drawn: u64,
    reads: u64,
    misses: u64,
    line: Option<(Feed<Observation>, Arc<AtomicU64>)>,
    weight: u32,
    drawn: (Seconds, usize),
    shards: usize,
    random: fastrand::Rng,
}

/// What a tap needs to know of its shard.
#[derive(Clone, Copy)]
pub struct Moment {
    pub now: Seconds,
    pub capacity: usize,
}

impl Tap {
    pub fn new(listener: Option<&Listener>, shard: usize, shards: usize) -> Self {
        let line =
            listener.map(|listener| (listener.link.feed(shard, BATCH + 3), Arc::clone(&listener.share)));
        let (share, until_drawn) = if line.is_some() { (ALL_KEYS, 1) } else { (0, u64::MAX) };
        Self {
            line,
            share,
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
    pub fn note(&mut self, key: Key, action: Action, size: u32, expiry: Expiry, moment: Moment) {
        self.reads += u64::from(matches!(action, Action::Hit | Action::Miss));
        self.misses += u64::from(action == Action::Miss);
        self.until_drawn -= 1;
        if self.until_drawn == 0 || lot(key.hash) < self.share {
            self.report(key, action, size, expiry, moment);
        }
    }

    #[cold]
    fn report(&mut self, key: Key, action: Action, size: u32, expiry: Expiry, moment: Moment) {
        let (Some((feed, _)), now) = (&mut self.line, moment.now) else { return };
        if lot(key.hash) < self.share {
            feed.push(Observation::Sampled(Request {
                hash: key.hash,
                action,
                size,
                ttl: expiry.seconds_left(now),
                prefix: prefix_id(key.bytes),
                now,
            }));
        }
        if self.until_drawn == 0 {
            feed.push(Observation::Drawn { key: key.bytes.into(), action, size, weight: self.weight });
            self.drawn = (now, if self.drawn.0 == now { self.drawn.1 + 1 } else { 0 });
            self.weight = 1 + (self.drawn.1 * self.shards / DRAWN_PER_STEP) as u32;
            self.until_drawn = self.random.u64(1..2 * u64::from(self.weight));
        }
        if feed.waiting() >= BATCH {
            self.deliver(moment);
        }
    }

    pub fn note_flush(&mut self, moment: Moment) {
        self.line.iter_mut().for_each(|(feed, _)| feed.push(Observation::Flushed));
        self.deliver(moment);
    }

    /// Sends what waits, and takes up the share that is now wanted.
    pub fn deliver(&mut self, Moment { now, capacity }: Moment) {
        let Some((feed, share)) = &mut self.line else { return };
        self.share = share.load(Relaxed);
        if feed.waiting() > 0 || self.reads > 0 {
            let (reads, misses) = (std::mem::take(&mut self.reads), std::mem::take(&mut self.misses));
            feed.push(Observation::Totals { reads, misses, capacity: (capacity * self.shards) as u64, now });
            feed.flush();
        }
    }
}
