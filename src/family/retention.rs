//! What the operator says of a key, with `--keep` or `--refillable`. It travels in the top bits of its family.

use super::{FamilyId, KeyPatterns};

pub(super) const IS_DECLARED: FamilyId = 1 << 31;
const IS_REFILLABLE: FamilyId = 1 << 30;
pub(super) const RETENTION_BITS: FamilyId = IS_DECLARED | IS_REFILLABLE;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Retention {
    /// Evicted last.
    Kept,
    /// Evicted whenever other items are worth more.
    Refillable,
}

impl Retention {
    #[inline(always)]
    pub fn of(family: FamilyId) -> Option<Self> {
        (family & IS_DECLARED != 0).then_some(if family & IS_REFILLABLE == 0 {
            Self::Kept
        } else {
            Self::Refillable
        })
    }
}

#[derive(Clone, Default)]
pub struct RetentionRules {
    keep: KeyPatterns,
    refillable: KeyPatterns,
}

impl RetentionRules {
    pub fn new(keep: &[String], refillable: &[String]) -> anyhow::Result<Self> {
        Ok(Self { keep: KeyPatterns::new(keep)?, refillable: KeyPatterns::new(refillable)? })
    }

    /// A key that matches both is kept.
    #[inline(always)]
    pub(super) fn mark(&self, key: &[u8], family: FamilyId) -> FamilyId {
        if self.keep.matches(key) {
            family & !IS_REFILLABLE | IS_DECLARED
        } else if self.refillable.matches(key) {
            family | IS_REFILLABLE | IS_DECLARED
        } else {
            family
        }
    }
}
