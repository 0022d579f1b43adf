//! CACHEUS (Rodriguez and others, FAST 2021) and LeCaR (Vietri and others, HotStorage 2018).
//!
//! A recency expert and a frequency expert each pick a victim, and one is chosen at random, by weight. Each
//! has a history of its victims, and loses weight on a miss for one of them.

mod rate;
#[cfg(test)]
mod tests;

use bytemuck::{Pod, Zeroable};

use crate::policy::classic::arc::AdaptiveReplacement;
use crate::policy::classic::lfu::Lfu;
use crate::policy::classic::lirs::Lirs;
use crate::policy::classic::lru::Queue;
use crate::policy::classic::sr_lru::SrLru;
use crate::policy::collections::ghosts::{Ghost, Ghosts};
use crate::policy::collections::stuck_detector::StuckDetector;
use crate::policy::{
    Factory, Hit, Policy, Prefetch, PrefetchHint, Removal, Residents, Setup, Slot, Spec, Write,
};
use rate::LearningRate;

pub const LECAR: Spec = Spec::new("lecar", "LRU or LFU, weighted by regret", |setup| {
    setup.per_shard(|seed| Experts::new(Queue::lru(), Lfu::default(), None, seed))
});

pub const CACHEUS: Spec =
    Spec::new("cacheus", "SR-LRU or CR-LFU, weighted by regret at a self-tuning rate", |setup| {
        start::<SrLru>(setup, Lfu::churn_resistant)
    });

pub const CACHEUS_ARC: Spec = Spec::new("cacheus-arc", "CACHEUS over ARC and LFU", |setup| {
    start::<AdaptiveReplacement>(setup, Lfu::default)
});

pub const CACHEUS_LIRS: Spec =
    Spec::new("cacheus-lirs", "CACHEUS over LIRS and LFU", |setup| start::<Lirs>(setup, Lfu::default));

const RECENCY: usize = 0;
const FREQUENCY: usize = 1;

/// A floor, so that an expert can still show that it has become the better one.
const MIN_WEIGHT: f64 = 0.01;
const LECAR_RATE: f64 = 0.45;
/// LeCaR's discount on a regret after as many requests as the cache holds items.
const LECAR_DISCOUNT: f64 = 0.005;

trait Recency: Policy {
    /// An item of an old working set that the expert would be slow to give up.
    fn stale_item(&self) -> Option<Slot> {
        None
    }
}

impl Recency for Queue {}
impl Recency for AdaptiveReplacement {}
impl Recency for Lirs {}

impl Recency for SrLru {
    fn stale_item(&self) -> Option<Slot> {
        self.oldest_reused()
    }
}

fn start<R: Recency + Default + 'static>(setup: &Setup, frequency: fn() -> Lfu) -> anyhow::Result<Factory> {
    setup.per_shard(move |seed| Experts::new(R::default(), frequency(), Some(LearningRate::default()), seed))
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, packed)]
struct Eviction {
    time: u32,
    hits: u8,
}

struct Experts<R> {
    recency: R,
    frequency: Lfu,
    histories: Ghosts<2, Eviction>,
    /// The probability of choosing the recency expert.
    weight: f64,
    /// `None` for LeCaR, which has a fixed rate and discounts its regrets.
    rate: Option<LearningRate>,
    /// The expert whose victim was chosen last, unless both picked the same.
    chosen_expert: Option<usize>,
    /// Counts requests, and wraps.
    clock: u32,
    stuck: StuckDetector,
    random: fastrand::Rng,
}

impl<R: Policy> Experts<R> {
    fn new(recency: R, frequency: Lfu, rate: Option<LearningRate>, seed: u64) -> Self {
        let random = fastrand::Rng::with_seed(seed);
        Self {
            recency,
            frequency,
            histories: Ghosts::default(),
            weight: 0.5,
            rate,
            chosen_expert: None,
            clock: 0,
            stuck: StuckDetector::default(),
            random,
        }
    }

    fn count_request(&mut self, hash: u64, size: u32, is_hit: bool, residents: &dyn Residents) {
        self.clock = self.clock.wrapping_add(1);
        if let Some(rate) = &mut self.rate {
            rate.count(is_hit, residents, &mut self.random);
            self.stuck.record(hash, size, !is_hit, residents);
            if self.stuck.is_stuck() {
                // A rate that suits millions of small items hardly moves on the regrets of a few large ones.
                self.weight = 1.0 - MIN_WEIGHT;
            }
        }
    }

    fn penalize(&mut self, victim: Ghost<Eviction>, items: usize) {
        let periods = f64::from(self.clock.wrapping_sub(victim.payload.time)) / items.max(1) as f64;
        let regret =
            self.rate.as_ref().map_or_else(|| LECAR_RATE * LECAR_DISCOUNT.powf(periods), LearningRate::get);
        let mut weights = [self.weight, 1.0 - self.weight];
        weights[victim.list] *= (-regret).exp();
        self.weight =
            (weights[RECENCY] / (weights[RECENCY] + weights[FREQUENCY])).clamp(MIN_WEIGHT, 1.0 - MIN_WEIGHT);
    }
}

impl<R: Recency> Policy for Experts<R> {
    fn hit(&mut self, slot: Slot, hit: Hit, residents: &dyn Residents) {
        self.count_request(hit.hash, hit.size, true, residents);
        self.recency.hit(slot, hit, residents);
        self.frequency.hit(slot, hit, residents);
    }

    fn insert(&mut self, write: &Write, residents: &dyn Residents) {
        let victim = self.histories.take(write.hash);
        if write.fills_miss {
            self.count_request(write.hash, write.size, false, residents);
            if let Some(victim) = victim {
                self.penalize(victim, residents.count());
            }
        }
        self.recency.insert(write, residents);
        self.frequency.push(victim.filter(|_| self.rate.is_some()).map_or(0, |victim| victim.payload.hits));
        for expert in [RECENCY, FREQUENCY] {
            while self.histories.size(expert) > residents.capacity() / 2 {
                self.histories.pop_oldest(expert);
            }
        }
    }

    fn adopt(&mut self, write: &Write, saved_state: Option<u64>, residents: &dyn Residents) {
        let [hits, recency, weight, ..] = saved_state.unwrap_or(128 << 16).to_le_bytes();
        self.recency.adopt(write, saved_state.map(|_| recency.into()), residents);
        self.frequency.push(hits);
        self.weight = (f64::from(weight) / 256.0).max(0.01);
    }

    /// Each item carries the weight, so that it reaches whichever shard the item does.
    fn saved_state(&self, slot: Slot) -> u64 {
        self.frequency.saved_state(slot)
            | self.recency.saved_state(slot) << 8
            | u64::from((self.weight * 256.0) as u8) << 16
    }

    fn overwrite(&mut self, slot: Slot, write: &Write, residents: &dyn Residents) {
        self.recency.overwrite(slot, write, residents);
        self.frequency.overwrite(slot, write, residents);
    }

    fn resize(&mut self, slot: Slot, size: u32, residents: &dyn Residents) {
        self.recency.resize(slot, size, residents);
        self.frequency.resize(slot, size, residents);
    }

    fn victim(&mut self, residents: &dyn Residents) -> Slot {
        // The highest weight alone is too slow in a large cache, and this alone fails after some shifts.
        if self.stuck.is_stuck()
            && let Some(stale) = self.recency.stale_item()
        {
            self.chosen_expert = None;
            return stale;
        }
        let victims = [self.recency.victim(residents), self.frequency.victim(residents)];
        let expert = if self.random.f64() < self.weight { RECENCY } else { FREQUENCY };
        self.chosen_expert = (victims[RECENCY] != victims[FREQUENCY]).then_some(expert);
        victims[expert]
    }

    fn remove(&mut self, slot: Slot, why: Removal, residents: &dyn Residents) {
        if let Some(list) = self.chosen_expert.take().filter(|_| why == Removal::Evicted) {
            let payload = Eviction { time: self.clock, hits: self.frequency.hits(slot) };
            self.histories
                .push(residents.hash(slot), Ghost { list, size: residents.size(slot).max(1), payload });
        }
        self.recency.remove(slot, why, residents);
        self.frequency.remove(slot, why, residents);
    }

    fn memory(&self) -> usize {
        self.recency.memory() + self.frequency.memory() + self.histories.memory() + self.stuck.memory()
    }
}

impl<R: Policy> Prefetch for Experts<R> {
    fn prefetch_item(&self, hint: PrefetchHint) {
        self.recency.prefetch_item(hint);
        self.frequency.prefetch_item(hint);
    }

    fn prefetch_item_links(&self, hint: PrefetchHint) {
        self.recency.prefetch_item_links(hint);
        self.frequency.prefetch_item_links(hint);
    }
}
