//! The per-item state, in eight bytes.

use bytemuck::{Pod, Zeroable};

use super::class::{Class, LastAccess, Rate};
use super::clock::{Ticks, age};
use super::families::FamilyTable;

const ORIGIN_SHIFT: u32 = 12;

/// How an item's value was written and, if it filled a miss, how often it has been hit since.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Origin(u8);

impl Origin {
    /// The client may have no other copy.
    pub const STATE: Self = Self(0);
    pub const UNREAD_FILL: Self = Self(1);
    const POPULAR_FILL: Self = Self(4);

    #[inline(always)]
    pub fn after_hit(self) -> Self {
        Self(self.0 + u8::from((Self::UNREAD_FILL.0..Self::POPULAR_FILL.0).contains(&self.0)))
    }

    /// A fill with at most two hits. What happens to a popular item says little about its family.
    #[inline(always)]
    pub fn is_recent_fill(self) -> bool {
        self.after_hit() != self
    }
}

#[derive(Clone, Copy, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub struct Record {
    pub accessed: Ticks,
    /// The class, below the origin.
    tag: u16,
    pub rate: Rate,
    /// The item's size on the log scale of density.
    pub weight: u8,
}

const _: () = assert!(size_of::<Record>() == 8);

impl Record {
    #[inline(always)]
    pub fn new(accessed: Ticks, class: Class, origin: Origin, rate: Rate, weight: u8) -> Self {
        Self { accessed, tag: class.index() as u16 | u16::from(origin.0) << ORIGIN_SHIFT, rate, weight }
    }

    #[inline(always)]
    pub fn class(self) -> Class {
        Class::at(usize::from(self.tag) % (1 << ORIGIN_SHIFT))
    }

    #[inline(always)]
    pub fn origin(self) -> Origin {
        Origin((self.tag >> ORIGIN_SHIFT) as u8)
    }

    pub fn as_state(self) -> Self {
        Self::new(self.accessed, self.class(), Origin::STATE, self.rate, self.weight)
    }

    /// Only a fill, in a group that is known to be a cache, is not state.
    #[inline(always)]
    pub fn is_state(self, families: &FamilyTable) -> bool {
        self.origin() == Origin::STATE || !families.is_cache(self.class().family(), self.weight)
    }

    /// A version 1 snapshot has zeros in place of the origin, so its items are state.
    pub fn save(self, now: Ticks) -> u64 {
        u64::from(age(self.accessed, now)) | u64::from(self.tag) << 32 | u64::from(self.rate.0) << 48
    }

    pub fn restore(saved: u64, now: Ticks, weight: u8) -> Self {
        let accessed = now.wrapping_sub(saved as Ticks);
        Self { accessed, tag: (saved >> 32) as u16, rate: Rate((saved >> 48) as u8), weight }
    }
}

impl From<Record> for LastAccess {
    fn from(record: Record) -> Self {
        Self { accessed: record.accessed, rate: record.rate }
    }
}
