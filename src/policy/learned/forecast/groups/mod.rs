//! A group is the items of one key family that have about the same TTL and size. What a miss costs, whether
//! clients refill it and the share of the reserve are all kept by group.
//!
//! ```text
//! shard: Ledger ── Evidence ──▶ Registry ──▶ learner: Groups
//!           ▲                                          │
//!           └─────────── Profile, in the model ◀───────┘
//! ```

mod cost;
mod evidence;
mod learned;
mod ledger;
mod registry;
mod reserve;

use bytemuck::{Pod, Zeroable};

pub use evidence::{Event, Evidence, FillCommands};
pub use learned::{Groups, LearnedGroup, Profile};
pub use ledger::{Ledger, Terms};
pub use registry::{GroupKey, Registry};

/// As many as a record can number.
pub const MAX_GROUPS: usize = 1024;

/// A group's number, which is the same in all shards.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct Group(u16);

impl Group {
    /// For the items that found no number.
    pub const OVERFLOW: Self = Self(0);
    /// All the items that `--keep` names.
    pub const KEPT: Self = Self(1);
    const FIRST_NUMBERED: usize = 2;

    #[inline(always)]
    pub fn at(index: usize) -> Self {
        Self((index % MAX_GROUPS) as u16)
    }

    #[inline(always)]
    pub fn index(self) -> usize {
        self.0.into()
    }
}
