//! The per-item state, in eight bytes.

use bytemuck::{Pod, Zeroable};

use super::class::{Class, History, LastAccess, Rate};
use super::clock::Ticks;
use super::groups::{Group, MAX_GROUPS};
use super::origin::Origin;

const HISTORY_SHIFT: u32 = MAX_GROUPS.ilog2();
const ORIGIN_SHIFT: u32 = HISTORY_SHIFT + History::BITS;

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
}

impl From<Record> for LastAccess {
    #[inline(always)]
    fn from(record: Record) -> Self {
        Self { accessed: record.accessed, rate: record.rate }
    }
}
