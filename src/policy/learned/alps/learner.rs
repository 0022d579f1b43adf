//! The learner: runs the model at the end of each frame, and publishes the expert it chose.

use std::sync::Arc;

use anyhow::Context;
use prometheus::{IntGaugeVec, Opts};

use super::experts;
use super::model::Model;
use super::observer::Observer;
use super::sampler::Sample;
use crate::learn::{Learner, Progress, Published, Runtime};

pub struct AlpsLearner {
    observer: Observer,
    model: Model,
    choice: Arc<Published<usize>>,
    gauge: IntGaugeVec,
}

impl AlpsLearner {
    pub fn new(
        observer: Observer,
        model: Model,
        choice: Arc<Published<usize>>,
        runtime: &Runtime,
    ) -> anyhow::Result<Self> {
        let name = Opts::new("forecached_alps_expert", "1 for the expert that evicts now, 0 for the others.");
        let learner = Self { observer, model, choice, gauge: IntGaugeVec::new(name, &["expert"])? };
        runtime.export(&learner.gauge);
        learner.publish(experts::INITIAL);
        Ok(learner)
    }

    fn publish(&self, chosen: usize) {
        self.choice.publish(chosen);
        for (expert, name) in experts::NAMES.into_iter().enumerate() {
            self.gauge.with_label_values(&[name]).set((expert == chosen).into());
        }
    }
}

impl Learner for AlpsLearner {
    type Sample = Sample;

    fn learn(&mut self, shard: usize, samples: &[Sample]) -> anyhow::Result<Progress> {
        let latest = samples.iter().fold(None, |due, &sample| self.observer.record(shard, sample).or(due));
        let Some(features) = latest else { return Ok(Progress::Collected) };
        self.publish(self.model.choose(&features).context("the alps model")?);
        Ok(Progress::Ran)
    }

    fn memory(&self) -> usize {
        self.observer.memory() + self.model.memory()
    }
}
