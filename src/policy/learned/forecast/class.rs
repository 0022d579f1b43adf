//! The features of a key at an access, quantised to a small class number.

use bytemuck::{Pod, Zeroable};
use serde::{Deserialize, Serialize};

use super::clock::{AGES, PERIOD, Ticks, bucket, bucket_start};

/// What a record or a ghost stores about a key.
#[derive(Clone, Copy)]
pub struct LastAccess {
    pub accessed: Ticks,
    pub rate: Rate,
}

/// An exponentially decayed count of a key's reads, in eighths.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct Rate(pub u8);

const HALF_LIFE: f32 = 64.0 * PERIOD as f32;

/// The decay factor for a time in each age bucket, in 256ths.
const DECAY: [u16; AGES] = {
    let mut decay = [0; AGES];
    let mut age = 0;
    while age < AGES {
        let x = std::f32::consts::LN_2 * (bucket_start(age) + bucket_start(age + 1)) / 2.0 / HALF_LIFE;
        decay[age] = (256.0 / (1.0 + x + x * x / 2.0 + x * x * x / 6.0) + 0.5) as u16;
        age += 1;
    }
    decay
};

impl Rate {
    pub const ZERO: Self = Self(0);
    pub const ONE: Self = Self(8);

    #[inline(always)]
    pub fn after(self, gap: Ticks) -> Self {
        Self(((u16::from(self.0) * DECAY[bucket(gap)] + 128) >> 8) as u8)
    }

    /// Correlated references count for less: a read within a quarter period of the last adds less than one.
    #[inline(always)]
    pub fn after_read(self, gap: Ticks) -> Self {
        let share = (gap / (PERIOD / 32)).min(Self::ONE.0.into()) as u8;
        Self(self.after(gap).0.saturating_add(share).max(Self::ONE.0))
    }

    /// 0 for a key that was never read, or long ago; then one more each time the rate grows by half.
    #[inline(always)]
    fn class(self) -> u8 {
        const STARTS: [u8; RATES as usize - 1] = [4, 10, 16, 26, 42, 72, 140];
        const CLASSES: [u8; 256] = {
            let mut classes = [0; 256];
            let mut rate = 1;
            while rate < 256 {
                let below = classes[rate - 1] as usize;
                classes[rate] = below as u8 + (below < STARTS.len() && STARTS[below] as usize == rate) as u8;
                rate += 1;
            }
            classes
        };
        CLASSES[usize::from(self.0)]
    }
}

const RATES: u8 = 8;

/// A key's last access: a write, a first read, or a read after a gap of some length.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct History(pub u8);

impl History {
    pub const BITS: u32 = 3;
    const COUNT: u8 = 1 << Self::BITS;
    pub const WRITTEN: Self = Self(0);
    pub const FIRST_READ: Self = Self(1);
    const READ_AGAIN: Self = Self(2);

    /// Each class costs the learner half a kilobyte, which a tiny cache cannot spare.
    pub fn gap_classes_for(cache_bytes: u64) -> u8 {
        if cache_bytes < 256 << 10 { 1 } else { Self::COUNT - Self::READ_AGAIN.0 }
    }

    #[inline(always)]
    pub fn at(index: usize) -> Self {
        Self(index as u8 % Self::COUNT)
    }

    /// Each gap class is four times as long as the last.
    #[inline(always)]
    pub fn read_after(gap: Ticks, gap_classes: u8) -> Self {
        Self(Self::READ_AGAIN.0 + (((gap / (PERIOD / 128)) | 1).ilog2() as u8 / 2).min(gap_classes - 1))
    }

    /// The least time that passed between the last read and the access before it.
    pub fn min_gap(self) -> Ticks {
        match self.0.saturating_sub(Self::READ_AGAIN.0) {
            0 => 0,
            gap_class => (PERIOD / 128) << (2 * gap_class),
        }
    }
}

/// A history and a rate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Class(u8);

impl Class {
    pub const COUNT: usize = (RATES * History::COUNT) as usize;

    #[inline(always)]
    pub fn new(history: History, rate: Rate) -> Self {
        Self(history.0 * RATES + rate.class())
    }

    #[inline(always)]
    pub fn at(index: usize) -> Self {
        Self((index % Self::COUNT) as u8)
    }

    #[inline(always)]
    pub fn index(self) -> usize {
        self.0.into()
    }

    pub fn history(self) -> History {
        History(self.0 / RATES)
    }

    /// The class that stands for all those that differ from this one only in their gap.
    pub fn parent(self) -> Self {
        Self(self.history().0.min(History::READ_AGAIN.0) * RATES + self.0 % RATES)
    }
}

/// Numbers a table of hazard rates, which has a row for each class. A large family has its own.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
pub struct Table(u8);

impl Table {
    const COUNT: u8 = 64;
    /// Shared by the small families.
    pub const POOLED: Self = Self(0);

    pub fn own() -> impl Iterator<Item = Self> {
        (1..Self::COUNT).map(Self)
    }

    /// The rows of all tables are numbered in one sequence.
    #[inline(always)]
    pub fn row(self, class: Class) -> usize {
        usize::from(self.0) * Class::COUNT + class.index()
    }

    pub fn of_row(row: usize) -> Self {
        Self((row / Class::COUNT) as u8 % Self::COUNT)
    }
}
