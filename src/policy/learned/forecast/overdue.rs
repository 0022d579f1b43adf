//! Holds the rule that an item is evicted early only in favour of one that is worth more.
//!
//! An early eviction makes room to keep an overdue item: one that LRU would evict. So the hand must pass over
//! overdue items, which it does only if they are worth more than its victims. If it does not, then the protected
//! items need the room. Early eviction stops, and items fall overdue sooner.

use super::clock::Ticks;

/// The overdue bytes that the hand must pass over, for each byte that it evicts.
const SPARED_PER_EVICTED: f32 = 0.5;
/// Even if all is state, and goes in LRU order, the hand needs some candidates.
const MAX_SHARE: f32 = 0.95;
/// Limits on the balance, as shares of the capacity. They set how soon a change is noticed.
const MAX_CREDIT: f32 = 1.0 / 128.0;
const MAX_DEBT: f32 = 1.0 / 1024.0;
/// How fast the overdue age falls while one capacity is evicted, in LRU's ages. At 1 it would only keep pace.
const FALL: f32 = 2.0;
/// So that one huge victim does not decide it.
const MAX_STEP: f32 = 1.0 / 128.0;

pub struct Overdue {
    /// Of LRU's age. It falls by the memory that the reserve takes, and by the error of that estimate.
    share: f32,
    /// Spared bytes less those that had to be, as a share of the capacity.
    balance: f32,
}

impl Default for Overdue {
    fn default() -> Self {
        Self { share: MAX_SHARE, balance: 0.0 }
    }
}

impl Overdue {
    #[inline(always)]
    pub fn age(&self, lru_age: Ticks) -> Ticks {
        (lru_age as f32 * self.share) as Ticks
    }

    #[inline(always)]
    pub fn allows_early_eviction(&self) -> bool {
        self.balance > 0.0
    }

    /// The hand found nothing to evict but a protected item.
    pub fn record_exhaustion(&mut self) {
        self.balance = -MAX_DEBT;
    }

    /// Both are shares of the capacity.
    #[inline]
    pub fn record_sweep(&mut self, spared: f32, evicted: f32) {
        self.balance = (self.balance + spared - SPARED_PER_EVICTED * evicted).clamp(-MAX_DEBT, MAX_CREDIT);
        let speed = if self.balance > 0.0 { self.balance / MAX_CREDIT } else { -FALL };
        self.share = (self.share + speed * evicted.min(MAX_STEP)).clamp(0.0, MAX_SHARE);
    }
}
