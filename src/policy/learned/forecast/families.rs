//! Numbers the key families, and collects the evidence on which of them are caches and which are state.
//!
//! All shards share one table, so a rare family's evidence is not split among them. In the steady state
//! they only read it.

use std::sync::atomic::{AtomicBool, AtomicI16, AtomicU32, Ordering::Relaxed};

use crate::family::FamilyId;

/// Shared by the families that found no number. They are always state.
pub const OVERFLOW: u8 = 63;
const MAX_FAMILIES: usize = OVERFLOW as usize;
/// One for each doubling, from under 64 bytes to over 1 MiB.
const SIZE_CLASSES: usize = 16;
const FREE: u32 = 0;

/// A group is a cache while its credit is at least this.
const CACHE_CREDIT: i16 = 24;
/// Two read-modify-writes make any cache state, and it then takes thousands of plain hits to undo that.
const MAX_CREDIT: i16 = 2000;
const MIN_CREDIT: i16 = -8000;

/// What happened to an item that was written to fill a miss, and the credit that its group gets for it.
#[derive(Clone, Copy)]
#[repr(i16)]
pub enum Evidence {
    /// Its first hit, or a later one after a long gap.
    /// An item that stays unread for as long as LRU would keep it counts for 1/32 of this.
    Hit = 1,
    /// It was deleted or overwritten after at most two hits, as locks and one-time codes are. Invalidation
    /// does that to caches too, but to a small share of their items.
    Consumed = -4,
    /// It was written soon after a read, but not so soon that chance is ruled out.
    LikelyReadModifyWrite = -100,
    /// It was read and at once written or touched, as sessions and counters are. One in a thousand is enough.
    ReadModifyWrite = -1000,
}

/// Keys of one template with TTLs within a factor of about four.
pub fn signature(family: FamilyId, ttl: Option<u32>) -> u32 {
    family.wrapping_add(ttl.map_or(0, |ttl| 1 + (ttl | 1).ilog2() / 2)) << 1 | 1
}

pub struct FamilyTable {
    signatures: [AtomicU32; MAX_FAMILIES],
    /// Whether each has been written since the last [`FamilyTable::release_idle`].
    is_active: [AtomicBool; MAX_FAMILIES],
    /// For each group: one family's items of one size class. Sessions may differ from pages in nothing else.
    credits: [[AtomicI16; SIZE_CLASSES]; MAX_FAMILIES + 1],
}

impl Default for FamilyTable {
    fn default() -> Self {
        Self {
            signatures: [const { AtomicU32::new(FREE) }; MAX_FAMILIES],
            is_active: [const { AtomicBool::new(false) }; MAX_FAMILIES],
            credits: [const { [const { AtomicI16::new(0) }; SIZE_CLASSES] }; MAX_FAMILIES + 1],
        }
    }
}

impl FamilyTable {
    /// A new family takes the first free number.
    #[inline]
    pub fn number(&self, signature: u32) -> u8 {
        let known = self.signatures.iter().position(|known| known.load(Relaxed) == signature);
        let Some(number) = known.or_else(|| self.claim(signature)) else { return OVERFLOW };
        if !self.is_active[number].load(Relaxed) {
            self.is_active[number].store(true, Relaxed);
        }
        number as u8
    }

    #[cold]
    fn claim(&self, signature: u32) -> Option<usize> {
        self.signatures.iter().position(|entry| {
            entry.load(Relaxed) == FREE && entry.compare_exchange(FREE, signature, Relaxed, Relaxed).is_ok()
        })
    }

    /// If numbers are getting short, frees and returns those that no write has used since the last call.
    pub fn release_idle(&self) -> Vec<u8> {
        let in_use = |&number: &usize| self.signatures[number].load(Relaxed) != FREE;
        let is_short = (0..MAX_FAMILIES).filter(in_use).count() > MAX_FAMILIES * 3 / 4;
        let idle =
            (0..MAX_FAMILIES).filter(in_use).filter(|&number| !self.is_active[number].swap(false, Relaxed));
        let released: Vec<usize> = idle.filter(|_| is_short).collect();
        for &number in &released {
            self.credits[number].iter().for_each(|credit| credit.store(0, Relaxed));
            self.signatures[number].store(FREE, Relaxed);
        }
        released.into_iter().map(|number| number as u8).collect()
    }

    /// `weight` is the item's size on the log scale of density.
    #[inline(always)]
    fn credit(&self, family: u8, weight: u8) -> &AtomicI16 {
        let size_class = usize::from(weight / 8).saturating_sub(5).min(SIZE_CLASSES - 1);
        &self.credits[usize::from(family) % (MAX_FAMILIES + 1)][size_class]
    }

    #[inline(always)]
    pub fn is_cache(&self, family: u8, weight: u8) -> bool {
        self.credit(family, weight).load(Relaxed) >= CACHE_CREDIT
    }

    #[inline]
    pub fn record(&self, family: u8, weight: u8, evidence: Evidence) {
        let update = |old: i16| {
            let new = (old + evidence as i16).clamp(MIN_CREDIT, MAX_CREDIT);
            (new != old && family != OVERFLOW).then_some(new)
        };
        self.credit(family, weight).try_update(Relaxed, Relaxed, update).ok();
    }

    /// Each number's signature and credits.
    pub fn export(&self) -> Vec<(u32, [i16; SIZE_CLASSES])> {
        let credits = self.credits.iter().map(|row| row.each_ref().map(|credit| credit.load(Relaxed)));
        self.signatures.iter().map(|signature| signature.load(Relaxed)).zip(credits).collect()
    }

    pub fn import(&self, saved: &[(u32, [i16; SIZE_CLASSES])]) {
        for (number, &(signature, credits)) in saved.iter().enumerate().take(MAX_FAMILIES) {
            self.signatures[number].store(signature, Relaxed);
            for (entry, credit) in self.credits[number].iter().zip(credits) {
                entry.store(credit.clamp(MIN_CREDIT, MAX_CREDIT), Relaxed);
            }
        }
    }
}
