//! ALPS ("Sketching the Path to Efficiency: Lightweight Learned Cache Replacement"): sketches sum
//! up each frame of requests, and a network predicts which of five policies suits the next.
//!
//! ```text
//! shard:    request ─▶ the five experts        victim ◀─ the chosen expert
//!              └─▶ Sampler                                    ▲
//! learner:            └─▶ Observer ─▶ Frame's features ─▶ Model
//! ```

mod audience;
mod experts;
mod frame;
mod model;
mod observer;
mod sampler;
mod selector;
#[cfg(test)]
mod tests;
#[cfg(feature = "train")]
pub mod train;

use anyhow::ensure;

use self::audience::Audience;
use self::experts::Experts;
use self::model::Model;
use self::observer::Observer;
use self::sampler::{Sample, Sampler};
use self::selector::Selector;
use super::settings::AlpsTuning;
use super::{Coming, Factory, Hit, Policy, Removal, Residents, RunnersUp, Settings, Setup, Slot, Write};
use crate::learn::{Feed, Latest, Published};

/// Small beside a frame, so that samples waiting in the shards hardly blur its ends.
const BATCH_SIZE: usize = 32;

pub fn start(setup: &Setup) -> anyhow::Result<Factory> {
    let (tuning, seed, shards) = (checked(setup.settings)?, setup.settings.seed, setup.shards);
    let model = Model::load(setup.settings.model.as_deref())?;
    let observer = Observer::new(shards, tuning.frame_length.into());
    let choice = Published::new();
    let link = setup.runtime.start(Selector::new(observer, model, choice.clone(), setup.runtime)?)?;
    let salt = fastrand::Rng::with_seed(seed).u64(..);
    Ok(Box::new(move |shard| {
        Box::new(Alps {
            experts: Experts::new(seed ^ shard as u64),
            choice: choice.subscribe(),
            evicting: experts::FIRST,
            audience: Audience::new(shards, salt ^ shard as u64),
            sampler: Sampler::new(shards, tuning.sampled_items, salt),
            feed: link.feed(shard, BATCH_SIZE),
        })
    }))
}

pub fn checked(settings: &Settings) -> anyhow::Result<AlpsTuning> {
    let AlpsTuning { frame_length, sampled_items } = settings.tuning.alps;
    ensure!((1..=1000).contains(&frame_length), "alps.frame-length is {frame_length}: choose from 1 to 1000");
    ensure!(
        (64..=65_536).contains(&sampled_items),
        "alps.sampled-items is {sampled_items}: choose from 64 to 65536"
    );
    Ok(settings.tuning.alps)
}

struct Alps {
    experts: Experts,
    choice: Latest<usize>,
    /// The expert that named the last victim.
    evicting: usize,
    audience: Audience,
    sampler: Sampler,
    feed: Feed<Sample>,
}

impl Alps {
    fn chosen(&mut self) -> usize {
        self.choice.get().copied().unwrap_or(experts::FIRST)
    }

    #[inline(always)]
    fn each_touched_by(&self, Coming { slot, read }: Coming, step: impl Fn(&dyn Policy)) {
        if read.is_some() {
            self.experts.all()[self.audience.of(slot)].iter().for_each(|&expert| step(expert));
        } else {
            self.experts.all().into_iter().for_each(step);
        }
    }

    fn observe(&mut self, hash: u64, residents: &dyn Residents) {
        if let Some(sample) = self.sampler.request(hash, residents) {
            self.feed.push(sample);
        }
    }
}

impl Policy for Alps {
    fn hit(&mut self, slot: Slot, hit: Hit, residents: &dyn Residents) {
        self.experts.all_mut()[self.audience.of(slot)]
            .iter_mut()
            .for_each(|expert| expert.hit(slot, hit, residents));
        if self.audience.count_hit() {
            let chosen = self.chosen();
            self.audience.next_spell(chosen, residents.count());
        }
        self.observe(hit.hash, residents);
    }

    fn insert(&mut self, write: &Write, residents: &dyn Residents) {
        self.experts.all_mut().into_iter().for_each(|expert| expert.insert(write, residents));
        if write.fills_miss {
            self.observe(write.hash, residents);
        }
    }

    fn overwrite(&mut self, slot: Slot, write: &Write, residents: &dyn Residents) {
        self.experts.all_mut().into_iter().for_each(|expert| expert.overwrite(slot, write, residents));
    }

    fn victim(&mut self, residents: &dyn Residents) -> Slot {
        self.evicting = self.chosen();
        self.experts.all_mut()[self.evicting].victim(residents)
    }

    fn runners_up(&self) -> Option<RunnersUp> {
        self.experts.all()[self.evicting].runners_up()
    }

    fn remove(&mut self, slot: Slot, why: Removal, residents: &dyn Residents) {
        self.experts.all_mut().into_iter().for_each(|expert| expert.remove(slot, why, residents));
    }

    fn memory(&self) -> usize {
        self.experts.all().into_iter().map(|expert| expert.memory()).sum::<usize>() + self.feed.memory()
    }

    fn prefetch_further(&self, coming: Coming) {
        self.each_touched_by(coming, |expert| expert.prefetch_further(coming));
    }

    fn prefetch_absent(&self, hash: u64) {
        self.experts.all().into_iter().for_each(|expert| expert.prefetch_absent(hash));
    }

    fn prefetch_absent_further(&self, hash: u64) {
        self.experts.all().into_iter().for_each(|expert| expert.prefetch_absent_further(hash));
    }

    fn prefetch_fill(&self, hash: u64) {
        self.experts.all().into_iter().for_each(|expert| expert.prefetch_fill(hash));
    }

    fn prefetch(&self, coming: Coming) {
        self.each_touched_by(coming, |expert| expert.prefetch(coming));
    }
}
