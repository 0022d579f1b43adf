//! ALPS ("Sketching the Path to Efficiency: Lightweight Learned Cache Replacement"): sketches sum
//! up each frame of requests, and a network predicts which of five policies suits the next.
//!
//! ```text
//! shard:    request ─▶ the five experts        victim ◀─ the chosen expert
//!              └─▶ Sampler                                    ▲
//! learner:            ├─▶ Observer ─▶ Frame's features ─▶ Model
//!                     └─▶ FineTuner: miniature experts ─▶ labels ─┘
//! ```

mod experts;
mod frame;
mod hit_sampler;
mod learner;
mod model;
#[cfg(not(feature = "train"))]
mod no_fine_tuner;
mod observer;
mod params;
mod sampler;
#[cfg(test)]
mod tests;
#[cfg(feature = "train")]
pub mod train;

use self::experts::Experts;
use self::hit_sampler::HitSampler;
use self::learner::AlpsLearner;
#[cfg(not(feature = "train"))]
use self::no_fine_tuner::FineTuner;
pub use self::params::AlpsParams;
use self::sampler::{Sample, Sampler};
#[cfg(feature = "train")]
use self::train::FineTuner;
use crate::learn::{Published, SampleBuffer, Subscription};
use crate::policy::{
    Factory, Hit, NextVictims, Policy, Prefetch, PrefetchHint, Removal, Residents, Setup, Slot, Spec, Write,
};

pub const SPEC: Spec = Spec::new("alps", "a network picks one of five policies for each frame", start)
    .with_params::<AlpsParams>()
    .reading_a_model()
    .costly();

/// Small relative to a frame, so that buffered samples barely shift its boundaries.
const BATCH_SIZE: usize = 32;

fn start(setup: &Setup) -> anyhow::Result<Factory> {
    let (params, seed, shards) =
        (setup.settings.tuning.get::<AlpsParams>()?, setup.settings.seed, setup.shards);

    let choice = Published::new();
    let link = setup.runtime.start(AlpsLearner::new(setup, params, choice.clone())?)?;
    let salt = fastrand::Rng::with_seed(seed).u64(..);
    Ok(Box::new(move |shard| {
        Box::new(Alps {
            experts: Experts::new(seed ^ shard as u64),
            choice: choice.subscribe(),
            evicting: experts::INITIAL,
            hit_sampler: HitSampler::new(shards, salt ^ shard as u64),
            sampler: Sampler::new(shards, params.sampled_items, salt),
            sample_buffer: link.sample_buffer(shard, BATCH_SIZE),
        })
    }))
}

struct Alps {
    experts: Experts,
    choice: Subscription<usize>,
    /// The expert that picked the last victim.
    evicting: usize,
    hit_sampler: HitSampler,
    sampler: Sampler,
    sample_buffer: SampleBuffer<Sample>,
}

impl Alps {
    fn chosen(&mut self) -> usize {
        self.choice.get().copied().unwrap_or(experts::INITIAL)
    }

    #[inline(always)]
    fn for_each_affected(&self, PrefetchHint { slot, read }: PrefetchHint, step: impl Fn(&dyn Policy)) {
        if read.is_some() {
            self.experts.all()[self.hit_sampler.experts_for(slot)].iter().for_each(|&expert| step(expert));
        } else {
            self.experts.all().into_iter().for_each(step);
        }
    }

    fn observe(&mut self, hash: u64, size: u32, residents: &dyn Residents) {
        if let Some(sample) = self.sampler.request(hash, size, residents) {
            self.sample_buffer.push(sample);
        }
    }
}

impl Policy for Alps {
    fn hit(&mut self, slot: Slot, hit: Hit, residents: &dyn Residents) {
        self.experts.all_mut()[self.hit_sampler.experts_for(slot)]
            .iter_mut()
            .for_each(|expert| expert.hit(slot, hit, residents));
        if self.hit_sampler.count_hit() {
            let chosen = self.chosen();
            self.hit_sampler.resample(chosen, residents.count());
        }
        self.observe(hit.hash, hit.size, residents);
    }

    fn insert(&mut self, write: &Write, residents: &dyn Residents) {
        self.experts.all_mut().into_iter().for_each(|expert| expert.insert(write, residents));
        if write.fills_miss {
            self.observe(write.hash, write.size, residents);
        }
    }

    fn overwrite(&mut self, slot: Slot, write: &Write, residents: &dyn Residents) {
        self.experts.all_mut().into_iter().for_each(|expert| expert.overwrite(slot, write, residents));
    }

    fn resize(&mut self, slot: Slot, size: u32, residents: &dyn Residents) {
        self.experts.all_mut().into_iter().for_each(|expert| expert.resize(slot, size, residents));
    }

    fn victim(&mut self, residents: &dyn Residents) -> Slot {
        self.evicting = self.chosen();
        self.experts.all_mut()[self.evicting].victim(residents)
    }

    fn remove(&mut self, slot: Slot, why: Removal, residents: &dyn Residents) {
        self.experts.all_mut().into_iter().for_each(|expert| expert.remove(slot, why, residents));
    }

    fn memory(&self) -> usize {
        self.experts.all().into_iter().map(|expert| expert.memory()).sum::<usize>()
            + self.sample_buffer.memory()
    }
}

impl Prefetch for Alps {
    fn prefetch_item(&self, hint: PrefetchHint) {
        self.for_each_affected(hint, |expert| expert.prefetch_item(hint));
    }

    fn prefetch_item_links(&self, hint: PrefetchHint) {
        self.for_each_affected(hint, |expert| expert.prefetch_item_links(hint));
    }

    fn prefetch_ghost(&self, hash: u64) {
        self.experts.all().into_iter().for_each(|expert| expert.prefetch_ghost(hash));
    }

    fn prefetch_ghost_links(&self, hash: u64) {
        self.experts.all().into_iter().for_each(|expert| expert.prefetch_ghost_links(hash));
    }

    fn prefetch_fill(&self, hash: u64) {
        self.experts.all().into_iter().for_each(|expert| expert.prefetch_fill(hash));
    }

    fn next_victims(&self) -> Option<NextVictims> {
        self.experts.all()[self.evicting].next_victims()
    }
}
