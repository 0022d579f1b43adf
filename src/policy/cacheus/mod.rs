//! CACHEUS (Rodriguez and others, FAST 2021) and LeCaR (Vietri and others, HotStorage 2018).
//!
//! A recency expert and a frequency expert each name a victim, and one is obeyed at random, by
//! weight. Each has a history of its victims, and loses weight when one of those is asked for.

mod rate;
#[cfg(test)]
mod tests;

use bytemuck::{Pod, Zeroable};

use super::ghosts::{Ghost, Ghosts};
use super::lfu::Lfu;
use super::queue::Queue;
use super::{Coming, Factory, Hit, Policy, Removal, Residents, Setup, Slot, Write};
use rate::LearningRate;

const RECENCY: usize = 0;
const FREQUENCY: usize = 1;

/// An expert that is never obeyed could not show that it has become the better one.
const LEAST_WEIGHT: f64 = 0.01;
const LECAR_RATE: f64 = 0.45;
/// What is left of a regret in LeCaR after as many requests as the cache holds items.
const LECAR_DISCOUNT: f64 = 0.005;

pub fn start<R: Policy + Default + 'static>(
    setup: &Setup,
    frequency: fn() -> Lfu,
) -> anyhow::Result<Factory> {
    let seed = setup.settings.seed;
    Ok(Box::new(move |shard| {
        Box::new(Experts::new(R::default(), frequency(), Some(LearningRate::default()), seed ^ shard as u64))
    }))
}

pub fn start_lecar(setup: &Setup) -> anyhow::Result<Factory> {
    let seed = setup.settings.seed;
    Ok(Box::new(move |shard| Box::new(Experts::new(Queue::lru(), Lfu::default(), None, seed ^ shard as u64))))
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
    /// The chance that the recency expert is obeyed.
    weight: f64,
    /// LeCaR has none: its rate is fixed, and its regrets fade.
    rate: Option<LearningRate>,
    /// Who named the latest victim, unless both did.
    obeyed: Option<usize>,
    /// Counts requests, and wraps.
    clock: u32,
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
            obeyed: None,
            clock: 0,
            random,
        }
    }

    fn count_request(&mut self, is_hit: bool, residents: &dyn Residents) {
        self.clock = self.clock.wrapping_add(1);
        if let Some(rate) = &mut self.rate {
            rate.count(is_hit, residents, &mut self.random);
        }
    }

    fn blame(&mut self, victim: Ghost<Eviction>, items: usize) {
        let laps = f64::from(self.clock.wrapping_sub(victim.payload.time)) / items.max(1) as f64;
        let regret =
            self.rate.as_ref().map_or_else(|| LECAR_RATE * LECAR_DISCOUNT.powf(laps), LearningRate::get);
        let mut weights = [self.weight, 1.0 - self.weight];
        weights[victim.list] *= (-regret).exp();
        self.weight = (weights[RECENCY] / (weights[RECENCY] + weights[FREQUENCY]))
            .clamp(LEAST_WEIGHT, 1.0 - LEAST_WEIGHT);
    }
}

impl<R: Policy> Policy for Experts<R> {
    fn hit(&mut self, slot: Slot, hit: Hit, residents: &dyn Residents) {
        self.count_request(true, residents);
        self.recency.hit(slot, hit, residents);
        self.frequency.hit(slot, hit, residents);
    }

    fn insert(&mut self, write: &Write, residents: &dyn Residents) {
        let victim = self.histories.take(write.hash);
        if write.fills_miss {
            self.count_request(false, residents);
            victim.inspect(|&victim| self.blame(victim, residents.count()));
        }
        self.recency.insert(write, residents);
        self.frequency.push(victim.filter(|_| self.rate.is_some()).map_or(0, |victim| victim.payload.hits));
        for expert in [RECENCY, FREQUENCY] {
            while self.histories.size(expert) > residents.capacity() / 2 {
                self.histories.pop_oldest(expert);
            }
        }
    }

    fn adopt(&mut self, write: &Write, memento: Option<u64>, residents: &dyn Residents) {
        let [hits, recency, weight, ..] = memento.unwrap_or(128 << 16).to_le_bytes();
        self.recency.adopt(write, memento.map(|_| recency.into()), residents);
        self.frequency.push(hits);
        self.weight = (f64::from(weight) / 256.0).max(0.01);
    }

    /// Each item carries the weight, so that it reaches whichever shard the item does.
    fn memento(&self, slot: Slot) -> u64 {
        self.frequency.memento(slot)
            | self.recency.memento(slot) << 8
            | u64::from((self.weight * 256.0) as u8) << 16
    }

    fn overwrite(&mut self, slot: Slot, write: &Write, residents: &dyn Residents) {
        self.recency.overwrite(slot, write, residents);
        self.frequency.overwrite(slot, write, residents);
    }

    fn victim(&mut self, residents: &dyn Residents) -> Slot {
        let named = [self.recency.victim(residents), self.frequency.victim(residents)];
        let expert = if self.random.f64() < self.weight { RECENCY } else { FREQUENCY };
        self.obeyed = (named[RECENCY] != named[FREQUENCY]).then_some(expert);
        named[expert]
    }

    fn remove(&mut self, slot: Slot, why: Removal, residents: &dyn Residents) {
        if let Some(list) = self.obeyed.take().filter(|_| why == Removal::Evicted) {
            let payload = Eviction { time: self.clock, hits: self.frequency.hits(slot) };
            self.histories
                .push(residents.hash(slot), Ghost { list, size: residents.size(slot).max(1), payload });
        }
        self.recency.remove(slot, why, residents);
        self.frequency.remove(slot, why, residents);
    }

    fn memory(&self) -> usize {
        self.recency.memory() + self.frequency.memory() + self.histories.memory()
    }

    fn prefetch_further(&self, coming: Coming) {
        self.recency.prefetch_further(coming);
        self.frequency.prefetch_further(coming);
    }

    fn prefetch(&self, coming: Coming) {
        self.recency.prefetch(coming);
        self.frequency.prefetch(coming);
    }
}
