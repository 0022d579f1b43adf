//! The features of a key at an access, quantised to a small class number.

use bytemuck::{Pod, Zeroable};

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
    fn class(self) -> u16 {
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
        CLASSES[usize::from(self.0)].into()
    }
}

const RATES: u16 = 8;
/// A history is a write, a first read, or a read after a gap of some length.
const HISTORIES: u16 = 8;
const WRITTEN: u16 = 0;
const FIRST_READ: u16 = 1;
const READ_AGAIN: u16 = 2;
const PER_FAMILY: u16 = RATES * HISTORIES;
const CLASSES: usize = (super::families::OVERFLOW as usize + 1) * PER_FAMILY as usize;

/// Each class costs the learner half a kilobyte, which a tiny cache cannot spare.
pub fn gap_classes_for(cache_bytes: u64) -> u16 {
    if cache_bytes < 256 << 10 { 1 } else { HISTORIES - READ_AGAIN }
}

/// A family, a history and a rate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
#[repr(transparent)]
pub struct Class(u16);

impl Class {
    #[inline(always)]
    fn new(family: u8, history: u16, rate: u16) -> Self {
        Self(u16::from(family) * PER_FAMILY + history * RATES + rate)
    }

    pub fn of_write(family: u8, rate: Rate) -> Self {
        Self::new(family, WRITTEN, rate.class())
    }

    #[inline(always)]
    pub fn of_read(family: u8, rate: Rate, gap: Option<Ticks>, gap_classes: u16) -> Self {
        // Each gap class is four times as long as the last.
        let gap_class = |gap: Ticks| (((gap / (PERIOD / 128)) | 1).ilog2() as u16 / 2).min(gap_classes - 1);
        Self::new(family, gap.map_or(FIRST_READ, |gap| READ_AGAIN + gap_class(gap)), rate.class())
    }

    #[inline(always)]
    pub fn at(index: usize) -> Self {
        Self((index % CLASSES) as u16)
    }

    #[inline(always)]
    pub fn index(self) -> usize {
        self.0.into()
    }

    #[inline(always)]
    pub fn family(self) -> u8 {
        (self.0 / PER_FAMILY) as u8
    }

    /// The least time that passed between the last read and the access before it.
    pub fn min_gap(self) -> Ticks {
        match (self.0 % PER_FAMILY / RATES).saturating_sub(READ_AGAIN) {
            0 => 0,
            gap_class => (PERIOD / 128) << (2 * gap_class),
        }
    }

    pub fn is_write(self) -> bool {
        self.0 % PER_FAMILY / RATES == WRITTEN
    }

    pub fn is_first_read(self) -> bool {
        self.0 % PER_FAMILY / RATES == FIRST_READ
    }

    /// The class that stands for all those that differ from this one only in their gap.
    pub fn parent(self) -> Self {
        Self::new(self.family(), (self.0 % PER_FAMILY / RATES).min(READ_AGAIN), self.0 % RATES)
    }
}
