//! Estimates the age at which LRU would evict, in this shard's memory and on its traffic.
//!
//! LRU holds the most recently accessed keys that fit. So this keeps a histogram of live bytes by time of
//! last access, in which an item that was evicted early still counts, and sums it from the newest bin until
//! the capacity is reached.

use super::clock::{PERIOD, Ticks, age};
use crate::memory::prefetch_to_write;
use crate::policy::Residents;

const BINS: u32 = 64;
/// Bins are made wider or narrower, to keep LRU's age within this range of them.
const MIN_SPAN: u32 = 16;
const MAX_SPAN: u32 = 48;
/// Limits on the logarithm of a bin's width. A ghost's time is no finer than the first.
const MIN_SHIFT: u32 = (PERIOD / 64).ilog2();
const MAX_SHIFT: u32 = 25;

#[repr(C, align(64))]
pub struct LruAge {
    /// The start of the newest bin.
    newest: Ticks,
    shift: u32,
    estimate: Ticks,
    /// The same age in seconds.
    seconds: u32,
    /// A ring. A bin may go slightly negative, since ghosts are inexact.
    bytes: [i64; BINS as usize],
    /// The wall time at which each bin began.
    started: [u32; BINS as usize],
}

impl LruAge {
    pub fn new(now: Ticks) -> Self {
        let (newest, bytes, started) = (now >> MIN_SHIFT << MIN_SHIFT, [0; _], [0; _]);
        Self { newest, shift: MIN_SHIFT, estimate: PERIOD, seconds: 0, bytes, started }
    }

    #[inline(always)]
    pub fn ticks(&self) -> Ticks {
        self.estimate
    }

    /// The part of an evicted item's size that LRU would still hold on average, given its time to live.
    #[inline]
    pub fn share_held(&self, size: u32, ttl: Option<u32>) -> u32 {
        ttl.filter(|&ttl| ttl < self.seconds)
            .map_or(size, |ttl| (u64::from(size) * u64::from(ttl) / u64::from(self.seconds)) as u32)
    }

    #[inline(always)]
    fn index(&self, time: Ticks) -> usize {
        ((time >> self.shift) % BINS) as usize
    }

    /// Adds bytes that were last accessed at `time`, or removes them. Older than all bins, they are ignored.
    #[inline(always)]
    pub fn add(&mut self, time: Ticks, bytes: i64) {
        let is_tracked = age(time >> self.shift << self.shift, self.newest) >> self.shift < BINS;
        self.bytes[self.index(time)] += if is_tracked { bytes } else { 0 };
    }

    /// Adds an item whose last access may lie before all bins, as one from a snapshot does.
    pub fn add_restored(&mut self, time: Ticks, size: u32, now: Ticks, residents: &dyn Residents) {
        if self.is_behind(now) {
            self.refresh(now, residents.now(), residents.capacity());
        }
        while self.shift < MAX_SHIFT && age(time, now) >> self.shift > MAX_SPAN {
            self.rebin(self.shift + 1, now);
        }
        self.add(time, size.into());
        self.estimate = self.estimate.max(age(time, now));
    }

    #[inline(always)]
    pub fn prefetch(&self) {
        prefetch_to_write(&self.bytes[self.index(self.newest)]);
    }

    /// Whether [`LruAge::refresh`] must be called before anything is added at `now`.
    #[inline(always)]
    pub fn is_behind(&self, now: Ticks) -> bool {
        age(self.newest, now) >> self.shift != 0
    }

    #[cold]
    pub fn refresh(&mut self, now: Ticks, seconds: u32, capacity: u64) {
        let elapsed = age(self.newest, now);
        while self.shift < MAX_SHIFT
            && self.reach(capacity).0.saturating_add(elapsed) >> self.shift > MAX_SPAN
        {
            self.rebin(self.shift + 1, self.newest.wrapping_add((1 << self.shift) - 1));
        }
        for _ in 0..(age(self.newest, now) >> self.shift).min(BINS) {
            self.newest = self.newest.wrapping_add(1 << self.shift);
            (self.bytes[self.index(self.newest)], self.started[self.index(self.newest)]) = (0, seconds);
        }
        self.newest = now >> self.shift << self.shift;

        let (before_newest, is_full) = self.reach(capacity);
        self.estimate = before_newest.saturating_add(age(self.newest, now)).max(1);
        let started = self.started[self.index(self.newest.wrapping_sub(before_newest))];
        self.seconds = seconds.saturating_sub(started);
        if is_full && self.shift > MIN_SHIFT && self.estimate >> self.shift < MIN_SPAN {
            self.rebin(self.shift - 1, now);
        }
    }

    /// How far before the newest bin the capacity is reached, and whether it is. If not, the oldest bytes.
    fn reach(&self, capacity: u64) -> (Ticks, bool) {
        let (mut left, mut oldest) = (capacity as i64 - self.bytes[self.index(self.newest)], 0);
        if left <= 0 {
            return (0, true);
        }
        for back in 1..BINS {
            let bytes = self.bytes[self.index(self.newest.wrapping_sub(back << self.shift))];
            if bytes >= left {
                let within = (left as f64 / bytes as f64 * f64::from(1u32 << self.shift)) as Ticks;
                return (((back - 1) << self.shift) + within, true);
            }
            if bytes > 0 {
                (left, oldest) = (left - bytes, back << self.shift);
            }
        }
        (oldest, false)
    }

    /// Halves or doubles the bins' width. A bin that is split is taken to be uniform up to `now`.
    fn rebin(&mut self, shift: u32, now: Ticks) {
        let mut new = Self { newest: now >> shift << shift, shift, bytes: [0; _], ..*self };
        let half = 1 << (self.shift - 1);
        for back in 0..BINS {
            let start = self.newest.wrapping_sub(back << self.shift);
            let (bytes, width) = (self.bytes[self.index(start)], (age(start, now) + 1).min(2 * half));
            let late = bytes * i64::from(width.saturating_sub(half)) / i64::from(width);
            for (time, bytes) in [(start.wrapping_add(half), late), (start, bytes - late)] {
                if age(time, now) >> shift < BINS - 1 {
                    new.add(time, bytes);
                    new.started[new.index(time)] = self.started[self.index(start)];
                }
            }
        }
        *self = new;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_follows_an_exact_lru_through_changes_of_the_miss_ratio_and_a_wrap_of_the_clock() {
        const ITEMS: usize = 1000;
        let (mut now, mut random) = (Ticks::MAX - 3 * PERIOD, fastrand::Rng::with_seed(1));
        let (mut estimator, mut stack) = (LruAge::new(now), Vec::<(u64, Ticks)>::new());
        for keys in [2000, 1050, 100_000, 1500] {
            for step in 0..20_000 {
                now = now.wrapping_add(PERIOD / ITEMS as Ticks);
                if estimator.is_behind(now) || step % (ITEMS / 64) == 0 {
                    estimator.refresh(now, 0, ITEMS as u64);
                }
                let key = random.u64(..keys);
                if let Some(position) = stack.iter().position(|&(known, _)| known == key) {
                    estimator.add(stack.remove(position).1, -1);
                }
                estimator.add(now, 1);
                stack.insert(0, (key, now));
                stack.truncate(3 * ITEMS);
                if step > 3000 {
                    let ratio = f64::from(estimator.ticks()) / f64::from(age(stack[ITEMS - 1].1, now));
                    assert!((0.9..1.1).contains(&ratio), "{ratio} at {step} of {keys} keys");
                }
            }
        }
    }
}
