//! What all shards and the learner share: the groups' numbers, and the evidence on its way to the learner.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::{Evidence, Group, MAX_GROUPS};
use crate::family::FamilyId;

/// One for each doubling, from under 64 bytes to over 1 MiB.
const SIZE_CLASSES: u32 = 16;
const FREE: u32 = 0;

/// Identifies a group in any process. It is never zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct GroupKey(u32);

impl GroupKey {
    /// TTLs count as the same within a factor of about four.
    #[inline]
    pub fn new(family: FamilyId, ttl: Option<u32>, size: u32) -> Self {
        let signature = family.wrapping_add(ttl.map_or(0, |ttl| 1 + (ttl | 1).ilog2() / 2)) << 1 | 1;
        Self::from_parts(signature, (size | 1).ilog2().saturating_sub(5))
    }

    /// `signature` stands for a family and a TTL, and is odd.
    pub fn from_parts(signature: u32, size_class: u32) -> Self {
        Self(signature.wrapping_mul(SIZE_CLASSES) + size_class.min(SIZE_CLASSES - 1))
    }

    /// The same for the groups that differ only in size.
    pub fn family(self) -> u32 {
        self.0 / SIZE_CLASSES
    }

    #[inline]
    pub(super) fn spread(self) -> u8 {
        (self.0.wrapping_mul(0x9e37_79b9) >> 24) as u8
    }
}

pub struct Registry {
    /// By group. In the steady state they are only read.
    keys: [AtomicU32; MAX_GROUPS],
    evidence: Mutex<Vec<Evidence>>,
}

impl Default for Registry {
    fn default() -> Self {
        Self { keys: [const { AtomicU32::new(FREE) }; MAX_GROUPS], evidence: Mutex::default() }
    }
}

impl Registry {
    #[inline]
    pub fn key(&self, group: Group) -> Option<GroupKey> {
        Some(self.keys[group.index() % MAX_GROUPS].load(Relaxed)).filter(|&key| key != FREE).map(GroupKey)
    }

    /// A new group takes the first free number.
    #[inline(never)]
    pub fn number(&self, GroupKey(key): GroupKey) -> Group {
        let numbered = || self.keys.iter().enumerate().skip(Group::FIRST_NUMBERED);
        let claims = |entry: &AtomicU32| match entry.load(Relaxed) {
            FREE => entry.compare_exchange(FREE, key, Relaxed, Relaxed).err().is_none_or(|won| won == key),
            other => other == key,
        };
        let known = numbered().find(|(_, entry)| entry.load(Relaxed) == key);
        let found = known.or_else(|| numbered().find(|(_, entry)| claims(entry)));
        found.map_or(Group::OVERFLOW, |(index, _)| Group::at(index))
    }

    /// `None` frees the number.
    pub fn assign(&self, group: Group, key: Option<GroupKey>) {
        if group.index() >= Group::FIRST_NUMBERED {
            self.keys[group.index()].store(key.map_or(FREE, |key| key.0), Relaxed);
        }
    }

    /// Takes each group's evidence, in order. A shard never waits for this: it tries again later.
    pub(super) fn submit<'a>(&self, new: impl ExactSizeIterator<Item = &'a mut Evidence>) {
        let Some(mut all) = self.evidence.try_lock() else { return };
        if all.len() < new.len() {
            all.resize(new.len(), Evidence::default());
        }
        all.iter_mut().zip(new).for_each(|(sum, new)| sum.add(std::mem::take(new)));
    }

    pub(super) fn collect(&self) -> Vec<Evidence> {
        std::mem::take(&mut self.evidence.lock())
    }
}
