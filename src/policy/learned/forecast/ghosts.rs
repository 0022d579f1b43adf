//! Ghost entries for evicted keys, in four bytes each.

use super::class::{LastAccess, Rate};
use super::clock::{PERIOD, Ticks};
use crate::memory::{PagedVec, linear_hash};

pub const BYTES_EACH: usize = size_of::<Ghost>();
const WAYS: usize = 8;

/// From the top: 14 bits of time, 6 of rate and 12 of fingerprint. Zero is empty.
type Ghost = u32;

const FINGERPRINT: u32 = (1 << 12) - 1;
const RATE_SHIFT: u32 = 12;
const TIME_SHIFT: u32 = 18;
/// Times are stored to 1/64 of a period, and wrap after 256 periods.
const DROPPED_TIME_BITS: u32 = (PERIOD / 64).ilog2();

/// Set-associative, with LRU replacement. The false positive rate is about 1 in 500, and a false positive
/// only puts a key in the wrong class.
#[derive(Default)]
pub struct Ghosts {
    sets: PagedVec<[Ghost; WAYS]>,
}

impl Ghosts {
    pub fn memory(&self) -> usize {
        self.sets.memory()
    }

    #[inline]
    pub fn take(&mut self, hash: u64, now: Ticks) -> Option<LastAccess> {
        let set = self.set_of(hash)?;
        let ghost = std::mem::take(
            self.sets[set].iter_mut().find(|ghost| **ghost & FINGERPRINT == fingerprint(hash))?,
        );
        Some(unpack(ghost, now))
    }

    pub fn peek(&self, hash: u64, now: Ticks) -> Option<LastAccess> {
        let ghost =
            self.sets[self.set_of(hash)?].into_iter().find(|ghost| ghost & FINGERPRINT == fingerprint(hash));
        ghost.map(|ghost| unpack(ghost, now))
    }

    /// Also resizes by one set toward `wanted` ghosts.
    #[inline]
    pub fn add(&mut self, hash: u64, last: LastAccess, now: Ticks, wanted: usize) {
        self.resize_toward(wanted.div_ceil(WAYS));
        let Some(set) = self.set_of(hash) else { return };
        let set = &mut self.sets[set];
        // The way's number is in the low bits, so that one maximum finds the oldest.
        let age = |way: usize| (if set[way] == 0 { !0 } else { age_of(set[way], now) }) & !7 | way as u32;
        let oldest = (0..WAYS).map(age).fold(0, u32::max) as usize % WAYS;
        set[oldest] = stamp(last.accessed) | pack_rate(last.rate) << RATE_SHIFT | fingerprint(hash);
    }

    #[inline]
    pub fn prefetch(&self, hash: u64) {
        if let Some(set) = self.set_of(hash) {
            self.sets.prefetch(set);
        }
    }

    #[inline]
    fn set_of(&self, hash: u64) -> Option<usize> {
        (self.sets.len() > 0).then(|| linear_hash::bucket((hash >> 32) as u32, self.sets.len()))
    }

    /// Ghosts cannot be rehashed, so a new set starts as a copy of the one it splits from. The
    /// half that is in the wrong place ages out.
    #[inline]
    fn resize_toward(&mut self, sets: usize) {
        match self.sets.len() {
            0 if sets > 0 => self.sets.push([0; WAYS]),
            len if len < sets => self.sets.push(self.sets[linear_hash::parent(len)]),
            len if len > sets + sets / 8 => drop(self.sets.pop()),
            _ => {}
        }
    }
}

#[inline]
fn unpack(ghost: Ghost, now: Ticks) -> LastAccess {
    let age = age_of(ghost, now) >> TIME_SHIFT << DROPPED_TIME_BITS;
    LastAccess { accessed: now.wrapping_sub(age), rate: unpack_rate(ghost >> RATE_SHIFT & 63) }
}

fn fingerprint(hash: u64) -> u32 {
    (hash as u32 & FINGERPRINT).max(1)
}

fn stamp(time: Ticks) -> u32 {
    time >> DROPPED_TIME_BITS << TIME_SHIFT
}

/// In the top 14 bits.
fn age_of(ghost: Ghost, now: Ticks) -> u32 {
    (stamp(now) | ((1 << TIME_SHIFT) - 1)).wrapping_sub(ghost)
}

/// Exact up to four reads, and in steps of about one above.
fn pack_rate(Rate(eighths): Rate) -> u32 {
    u32::from(if eighths < 32 { eighths } else { 32 + (eighths - 32) / 7 })
}

fn unpack_rate(packed: u32) -> Rate {
    Rate(if packed < 32 { packed } else { 32 + (packed - 32) * 7 } as u8)
}
