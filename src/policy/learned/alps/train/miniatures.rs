//! Miniature copies of the experts, which play the sampled keys to show which would miss least.

use super::label::MAX_REGRET;
use crate::policy::SimCache;
use crate::policy::learned::alps::experts::{self, COUNT, Experts};
use crate::policy::learned::alps::sampler::Sample;

/// In requests per item.
const LONG_HALF_LIFE: f32 = 25.0;
const SHORT_HALF_LIFE: f32 = 1.0;

/// How far one expert must trail another: a share of its misses, and a number of standard deviations.
struct Lead(f32, f32);

const ANY: Lead = Lead(0.0, 0.0);
const CLEAR: Lead = Lead(0.005, 1.0);
/// The traffic has changed, and older misses say nothing about it.
const DECISIVE: Lead = Lead(0.25, 5.0);

/// Each expert's misses, decayed.
#[derive(Clone, Copy, Default)]
struct Misses {
    by_expert: [f32; COUNT],
    /// Requests on which the experts did not all agree.
    disputed: f32,
}

impl Misses {
    fn count(&mut self, hits: [bool; COUNT]) {
        self.by_expert.iter_mut().zip(hits).for_each(|(misses, hit)| *misses += f32::from(u8::from(!hit)));
        self.disputed += f32::from(u8::from(hits.contains(&!hits[0])));
    }

    fn decay(&mut self, half_lives: f32) {
        self.by_expert
            .iter_mut()
            .chain([&mut self.disputed])
            .for_each(|count| *count *= (-half_lives).exp2());
    }

    fn best(&self) -> usize {
        experts::best(&self.by_expert.map(|misses| -misses))
    }

    fn trails(&self, expert: usize, other: usize, Lead(margin, deviations): Lead) -> bool {
        let excess = self.by_expert[expert] - self.by_expert[other];
        excess > margin * self.by_expert[other] && excess > deviations * self.disputed.sqrt()
    }
}

pub struct Miniatures {
    caches: [SimCache; COUNT],
    /// A long memory tells close experts apart, and a short one shows that the traffic has changed.
    long_term: Misses,
    short_term: Misses,
}

impl Miniatures {
    pub fn new(seed: u64) -> Self {
        let caches = Experts::new(seed).into_boxed().map(|expert| SimCache::new(expert, 0));
        Self { caches, long_term: Misses::default(), short_term: Misses::default() }
    }

    pub fn memory(&self) -> usize {
        self.caches.iter().map(|cache| cache.memory() + cache.policy_memory()).sum()
    }

    pub fn play(&mut self, sample: Sample) {
        let hits = self.caches.each_mut().map(|cache| {
            cache.resize(sample.capacity);
            cache.request(sample.key, sample.size)
        });
        self.long_term.count(hits);
        self.short_term.count(hits);
    }

    /// `elapsed` is in requests per item.
    pub fn decay(&mut self, elapsed: f32) {
        let (former, latest) = (self.long_term.best(), self.short_term.best());
        if self.short_term.trails(former, latest, DECISIVE) {
            self.long_term = self.short_term;
        }
        self.long_term.decay(elapsed / LONG_HALF_LIFE);
        self.short_term.decay(elapsed / SHORT_HALF_LIFE);
    }

    /// Whether another expert has clearly missed less, and still does.
    pub fn is_beaten(&self, expert: usize) -> bool {
        let best = self.long_term.best();
        self.long_term.trails(expert, best, CLEAR) && self.short_term.trails(expert, best, ANY)
    }

    /// Each expert's misses beyond the best one's, relative to those.
    pub fn regrets(&self) -> [f32; COUNT] {
        let least = self.long_term.by_expert[self.long_term.best()];
        self.long_term.by_expert.map(|misses| ((misses - least) / least.max(1.0)).min(MAX_REGRET))
    }
}
