//! Measures the policy against LRU on real traffic, and holds it back while it is losing.
//!
//! A hit on an item older than LRU's age is a gain, and a miss on a key that LRU would still hold is a loss. Both
//! count by what a hit is worth. Losses prevail when the working set shifts, or whenever the model is wrong.

use super::clock::Ticks;

/// What is kept of the sums at each refresh. They then cover about half a turnover of the cache.
const KEPT: f32 = 1.0 - 1.0 / 32.0;
/// A net loss or gain counts if it exceeds this share of all misses, and this many standard deviations.
const MIN_SHARE: f32 = 1.0 / 64.0;
const MIN_DEVIATIONS: f32 = 4.0;
const HEAVY_LOSS_SHARE: f32 = 1.0 / 8.0;
/// In refreshes. Each loss that follows another with no gain between makes the pause four times as long, up to
/// sixteen turnovers.
const MIN_PAUSE: u32 = 1;
const MAX_PAUSE: u32 = 1024;

#[derive(Default)]
pub struct Regret {
    net_loss: f32,
    variance: f32,
    missed: f32,
    is_losing: bool,
    is_losing_heavily: bool,
    /// How long early eviction stays off after the loss has ended, and how long it did the last time.
    pause_left: u32,
    pause: u32,
}

impl Regret {
    /// LRU's age is an estimate, so what happens close to it counts neither way.
    #[inline(always)]
    pub fn is_gain(age: Ticks, lru_age: Ticks) -> bool {
        age - age / 8 > lru_age
    }

    #[inline]
    pub fn record_gain(&mut self, value: f32) {
        self.net_loss -= value;
        self.variance += value * value;
    }

    /// `age` is the time since the key's last access, if that is known.
    #[inline]
    pub fn record_miss(&mut self, value: f32, age: Option<Ticks>, overdue_age: Ticks) {
        self.missed += value;
        if age.is_some_and(|age| age < overdue_age - overdue_age / 8) {
            self.net_loss += value;
            self.variance += value * value;
        }
    }

    pub fn refresh(&mut self) {
        let significant = (MIN_SHARE * self.missed).max(MIN_DEVIATIONS * self.variance.sqrt());
        let was_losing = std::mem::replace(&mut self.is_losing, self.net_loss > significant);
        self.is_losing_heavily = self.is_losing && self.net_loss > HEAVY_LOSS_SHARE * self.missed;
        if self.is_losing && !was_losing {
            self.pause = (4 * self.pause).clamp(MIN_PAUSE, MAX_PAUSE);
        } else if self.net_loss < -significant {
            self.pause = 0;
        }
        self.pause_left = if self.is_losing { self.pause } else { self.pause_left.saturating_sub(1) };
        self.net_loss *= KEPT;
        self.variance *= KEPT * KEPT;
        self.missed *= KEPT;
    }

    #[inline(always)]
    pub fn allows_early_eviction(&self) -> bool {
        self.pause_left == 0
    }

    /// The overdue items then go first, whatever the model says.
    #[inline(always)]
    pub fn is_losing_heavily(&self) -> bool {
        self.is_losing_heavily
    }
}
