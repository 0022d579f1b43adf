//! Logical time, counted in requests and scaled to the cache, so that one table of ages fits any size. It
//! stops while the server is idle, and all arithmetic on it wraps.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

pub type Ticks = u32;

/// One period: as many requests as the cache holds items.
pub const PERIOD: Ticks = 1 << 16;
/// Two age buckets for each doubling, from 1/128 of a period to over 256 periods.
pub const AGES: usize = 32;
/// Buckets are numbered by a float's exponent and top mantissa bit. This is the number of bucket 0.
const FIRST_BUCKET: u32 = ((PERIOD / 128) as f32).to_bits() / (1 << 22) - 1;

#[inline(always)]
pub fn age(then: Ticks, now: Ticks) -> Ticks {
    now.wrapping_sub(then)
}

/// As [`age`], between the times of two shards, which can be a little out of order.
pub fn age_or_zero(then: Ticks, now: Ticks) -> Ticks {
    (age(then, now) as i32).max(0) as Ticks
}

#[inline(always)]
pub fn bucket(age: Ticks) -> usize {
    ((age as f32).to_bits() >> 22).saturating_sub(FIRST_BUCKET).min(AGES as u32 - 1) as usize
}

pub const fn bucket_start(bucket: usize) -> f32 {
    if bucket == 0 { 0.0 } else { f32::from_bits((FIRST_BUCKET + bucket as u32) << 22) }
}

/// The time that the shards share, on a cache line of its own.
#[repr(align(128))]
pub struct SharedTime(AtomicU32);

impl SharedTime {
    pub fn at(now: Ticks) -> Arc<Self> {
        Arc::new(Self(now.into()))
    }
}

/// One shard's view of the time. All shards advance one clock, so that a hot key does not make its shard
/// age faster. Every request writes this, so it has its own cache line.
#[repr(align(64))]
pub struct Clock {
    shared: Arc<SharedTime>,
    now: Ticks,
    /// Ticks not yet added to the shared time.
    unshared: f32,
    /// Adding to the shared time at every request would make threads contend. But shards fill at the same pace,
    /// so the time jumps by this much for each of them.
    share_every: f32,
    per_request: f32,
    per_byte: f32,
    /// Hits that may still advance the clock at full speed.
    credit: u32,
    max_credit: u32,
}

impl Clock {
    /// Past this many hits for each insert the clock slows, so that a cache that seldom misses
    /// does not age all its items into the last bucket.
    const HITS_PER_INSERT: u32 = 32;
    const SLOW_SPEED: f32 = 1.0 / 256.0;

    pub fn new(shared: Arc<SharedTime>, shards: usize) -> Self {
        let share_every = (PERIOD as usize / 128 / shards.max(8)).max(1) as f32;
        let now = shared.0.load(Relaxed);
        Self {
            shared,
            now,
            unshared: 0.0,
            share_every,
            per_request: 0.0,
            per_byte: 0.0,
            credit: 0,
            max_credit: 0,
        }
    }

    pub fn set_scale(&mut self, items: f32, mean_size: f32) {
        self.per_request = PERIOD as f32 / items;
        self.per_byte = self.per_request / mean_size;
        self.max_credit = (items * Self::HITS_PER_INSERT as f32) as u32;
    }

    #[inline(always)]
    pub fn now(&self) -> Ticks {
        self.now
    }

    #[inline(always)]
    pub fn advance_for_resident(&mut self, size: u32) {
        let speed = if self.credit > 0 { 1.0 } else { Self::SLOW_SPEED };
        self.credit = self.credit.saturating_sub(1);
        self.advance(size, speed);
    }

    #[inline(always)]
    pub fn advance_for_insert(&mut self, size: u32) {
        self.credit = self.credit.saturating_add(Self::HITS_PER_INSERT).min(self.max_credit);
        self.advance(size, 1.0);
    }

    /// An item far above the mean size counts by its bytes. A few thousand of them can replace
    /// millions of small ones, and time must pass while they do.
    #[inline(always)]
    fn advance(&mut self, size: u32, speed: f32) {
        let by_bytes = size as f32 * self.per_byte - 16.0 * self.per_request;
        self.unshared += speed * if by_bytes > self.per_request { by_bytes } else { self.per_request };
        if self.unshared >= self.share_every {
            self.shared.0.fetch_add(self.unshared as Ticks, Relaxed);
            self.unshared -= self.unshared as Ticks as f32;
        }
        self.now = self.shared.0.load(Relaxed).wrapping_add(self.unshared as Ticks);
    }
}
