//! The learner: runs the model at the end of each frame, and publishes the expert it chose.

use std::sync::Arc;

use anyhow::Context;
use prometheus::{IntCounter, IntGaugeVec, Opts};

use super::frame::Features;
use super::model::{self, Model};
use super::observer::Observer;
use super::sampler::Sample;
use super::{AlpsParams, FineTuner, experts};
use crate::learn::{Learner, Progress, Published};
use crate::policy::Setup;

pub struct AlpsLearner {
    observer: Observer,
    model: Model,
    /// Of the last frame.
    features: Option<Features>,
    tuner: Option<FineTuner>,
    chosen: usize,
    choice: Arc<Published<usize>>,
    gauge: IntGaugeVec,
    fine_tunings: IntCounter,
}

impl AlpsLearner {
    pub fn new(setup: &Setup, params: AlpsParams, choice: Arc<Published<usize>>) -> anyhow::Result<Self> {
        let (file, model) = model::load(setup.settings.model.as_deref())?;
        let name = Opts::new("forecached_alps_expert", "1 for the expert that evicts now, 0 for the others.");
        let mut learner = Self {
            observer: Observer::new(setup.shards, params.frame_length.into()),
            model,
            features: None,
            tuner: params.online.then(|| FineTuner::new(&file, setup.shards, setup.settings.seed)).and_then(
                |tuner| tuner.inspect_err(|error| tracing::info!("alps does not fine-tune: {error:#}")).ok(),
            ),
            chosen: experts::INITIAL,
            choice,
            gauge: IntGaugeVec::new(name, &["expert"])?,
            fine_tunings: IntCounter::new(
                "forecached_alps_fine_tunings_total",
                "Corrections of the network on live traffic.",
            )?,
        };
        setup.runtime.export(&learner.gauge);
        setup.runtime.export(&learner.fine_tunings);
        learner.publish(experts::INITIAL);
        Ok(learner)
    }

    fn publish(&mut self, chosen: usize) {
        self.chosen = chosen;
        self.choice.publish(chosen);
        for (expert, name) in experts::NAMES.into_iter().enumerate() {
            self.gauge.with_label_values(&[name]).set((expert == chosen).into());
        }
    }

    fn predict(&mut self) -> anyhow::Result<Progress> {
        let Some(features) = &self.features else { return Ok(Progress::Collected) };
        self.publish(self.model.choose(features).context("the alps model")?);
        Ok(Progress::Ran)
    }
}

impl Learner for AlpsLearner {
    type Sample = Sample;

    fn learn(&mut self, shard: usize, samples: &[Sample]) -> anyhow::Result<Progress> {
        let latest = samples.iter().fold(None, |due, &sample| self.observer.record(shard, sample).or(due));
        self.features = latest.or(self.features);
        let progress = if latest.is_some() { self.predict()? } else { Progress::Collected };
        if let Some(tuner) = &mut self.tuner {
            tuner.record(samples, latest, self.chosen)?;
        }
        Ok(progress)
    }

    fn memory(&self) -> usize {
        // The network again, its gradients and the optimiser's two moments.
        let tuning = self.tuner.as_ref().map_or(0, |tuner| tuner.memory() + 4 * self.model.memory());
        self.observer.memory() + self.model.memory() + tuning
    }

    fn is_training(&self) -> bool {
        self.tuner.as_ref().is_some_and(FineTuner::is_training)
    }

    fn train_step(&mut self) -> anyhow::Result<Progress> {
        let Some(file) = self.tuner.as_mut().map(FineTuner::train_step).transpose()?.flatten() else {
            return Ok(Progress::Collected);
        };
        self.model = Model::new(&file)?;
        self.fine_tunings.inc();
        self.predict()
    }

    fn export_model(&self) -> anyhow::Result<Vec<u8>> {
        self.tuner.as_ref().map_or(Ok(Vec::new()), FineTuner::export)
    }

    fn import_model(&mut self, bytes: &[u8]) -> anyhow::Result<()> {
        if let Some(tuner) = &mut self.tuner {
            self.model = tuner.import(bytes)?;
            tracing::info!("alps has restored its fine-tuned network");
        }
        Ok(())
    }
}
