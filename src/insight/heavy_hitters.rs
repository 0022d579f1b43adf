//! The keys, or the clients, with the most requests or bytes lately.

use foldhash::HashMap;

use crate::store::Seconds;

/// When the table is full, its lighter half is dropped.
const MAX_NAMES: usize = 512;
const HALF_LIFE: Seconds = 10;

pub struct HeavyHitters {
    /// Each name's estimated amount, and its number of draws.
    names: HashMap<Box<[u8]>, (f64, u32)>,
    total: f64,
    aged_at: Seconds,
    min_draws: u32,
}

pub struct Hitter {
    pub name: Box<[u8]>,
    pub share: f64,
    pub per_second: f64,
}

impl HeavyHitters {
    /// A name that was drawn once or twice may be there by chance.
    pub fn of_draws() -> Self {
        Self { min_draws: 3, ..Self::of_all() }
    }

    pub fn of_all() -> Self {
        Self { names: HashMap::default(), total: 0.0, aged_at: 0, min_draws: 1 }
    }

    pub fn memory(&self) -> usize {
        self.names.capacity() * 96
    }

    pub fn record(&mut self, name: &[u8], amount: f64) {
        self.total += amount;
        if let Some((sum, draws)) = self.names.get_mut(name) {
            (*sum, *draws) = (*sum + amount, draws.saturating_add(1));
            return;
        }
        if self.names.len() == MAX_NAMES {
            let mut all: Vec<f64> = self.names.values().map(|&(sum, _)| sum).collect();
            let median = *all.select_nth_unstable_by(MAX_NAMES / 2, f64::total_cmp).1;
            self.names.retain(|_, (sum, _)| *sum > median);
        }
        self.names.insert(name.into(), (amount, 1));
    }

    pub fn age(&mut self, now: Seconds) {
        if now > self.aged_at {
            let kept = (-f64::from(now - self.aged_at) / f64::from(HALF_LIFE)).exp2();
            self.names.values_mut().for_each(|(sum, _)| *sum *= kept);
            self.names.retain(|_, (sum, _)| *sum > 0.01);
            (self.total, self.aged_at) = (self.total * kept, now);
        }
    }

    pub fn heaviest(&mut self, count: usize, now: Seconds) -> Vec<Hitter> {
        self.age(now);
        // The time that the decayed sums cover.
        let half_lives = f64::from(now.max(1)) / f64::from(HALF_LIFE);
        let seconds = f64::from(HALF_LIFE) / std::f64::consts::LN_2 * (1.0 - (-half_lives).exp2());
        let known = self.names.iter().filter(|(_, (_, draws))| *draws >= self.min_draws);
        let mut heaviest: Vec<_> = known
            .map(|(name, (sum, _))| Hitter {
                name: name.clone(),
                share: sum / self.total,
                per_second: sum / seconds,
            })
            .collect();
        heaviest.sort_by(|one, other| other.share.total_cmp(&one.share));
        heaviest.truncate(count);
        heaviest
    }
}
