//! The per-item state, in eight bytes.

use bytemuck::{Pod, Zeroable};

use super::class::{Class, History, LastAccess, Rate};
use super::clock::Ticks;
use super::groups::{Group, MAX_GROUPS};

const HISTORY_SHIFT: u32 = MAX_GROUPS.ilog2();
const ORIGIN_SHIFT: u32 = HISTORY_SHIFT + History::BITS;

/// How an item's value was written and, if it filled a miss, how often it has been hit since.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Origin(pub u8);

impl Origin {
    /// The client may have no other copy.
    pub const STATE: Self = Self(0);
    pub const UNREAD_FILL: Self = Self(1);
    const POPULAR_FILL: Self = Self(4);
    /// `--refillable` names its key.
    pub const DECLARED: Self = Self(5);

    #[inline(always)]
    pub fn is_fill(self) -> bool {
        (Self::UNREAD_FILL.0..=Self::POPULAR_FILL.0).contains(&self.0)
    }

    /// A fill with at most two hits. What happens to a popular item says little about its group.
    #[inline(always)]
    pub fn is_recent_fill(self) -> bool {
        (Self::UNREAD_FILL.0..Self::POPULAR_FILL.0).contains(&self.0)
    }

    #[inline(always)]
    pub fn after_hit(self) -> Self {
        Self(self.0 + u8::from(self.is_recent_fill()))
    }

    #[inline(always)]
    pub fn after_update(self) -> Self {
        if self == Self::DECLARED { self } else { Self::STATE }
    }
}

#[derive(Clone, Copy, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub struct Record {
    pub accessed: Ticks,
    /// From the top: the origin, the history and the group.
    tag: u16,
    pub rate: Rate,
    /// The item's size on the log scale of density.
    pub weight: u8,
}

const _: () = assert!(size_of::<Record>() == 8);

impl Record {
    #[inline(always)]
    pub fn new(access: LastAccess, history: History, group: Group, origin: Origin, weight: u8) -> Self {
        let tag = group.index() as u16
            | u16::from(history.0) << HISTORY_SHIFT
            | u16::from(origin.0) << ORIGIN_SHIFT;
        Self { accessed: access.accessed, tag, rate: access.rate, weight }
    }

    #[inline(always)]
    pub fn group(self) -> Group {
        Group::at(self.tag.into())
    }

    #[inline(always)]
    pub fn history(self) -> History {
        History::at((self.tag >> HISTORY_SHIFT).into())
    }

    #[inline(always)]
    pub fn origin(self) -> Origin {
        Origin((self.tag >> ORIGIN_SHIFT) as u8)
    }

    #[inline(always)]
    pub fn class(self) -> Class {
        Class::new(self.history(), self.rate)
    }

    /// Whether a client has read the current value, and not only written it.
    #[inline]
    pub fn was_read(self) -> bool {
        self.origin() != Origin::UNREAD_FILL && self.history() != History::WRITTEN
    }
}

impl From<Record> for LastAccess {
    #[inline(always)]
    fn from(record: Record) -> Self {
        Self { accessed: record.accessed, rate: record.rate }
    }
}
