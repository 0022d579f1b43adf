//! Scores candidate batches with the latest network, and trains the next one on each window.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use prometheus::Gauge;

use super::network::Network;
use super::params::RavenParams;
use super::scorer::VictimScorer;
use super::training::Training;
use super::window::Window;
use super::{CandidateBatch, NAME, Sample, Victim, VictimQueue};
use crate::learn::weights::{self, Values, Weights};
use crate::learn::{Learner, Progress};
use crate::policy::Setup;

/// The bytes of one step's activations and gradients, per unit of the embedding.
const STEP_BYTES_PER_UNIT: usize = 256 << 10;

pub struct RavenLearner {
    serving: Network,
    /// Each training starts from the weights of `serving`.
    trainee: Network,
    training: Option<Training>,
    window: Window,
    scorer: VictimScorer,
    victim_queues: Vec<Arc<VictimQueue>>,
    loss: Gauge,
    params: RavenParams,
    random: fastrand::Rng,
}

impl RavenLearner {
    pub fn new(setup: &Setup, victim_queues: Vec<Arc<VictimQueue>>) -> anyhow::Result<Self> {
        let (params, seed) = (setup.settings.tuning.get::<RavenParams>()?, setup.settings.seed);
        let loss =
            Gauge::new("forecached_raven_validation_loss", "Loss on the held-out waits of the last window.")?;
        setup.runtime.export(&loss);
        Ok(Self {
            serving: Network::new(&params, Weights::new(false, seed))?,
            trainee: Network::new(&params, Weights::new(true, seed))?,
            training: None,
            window: Window::new(victim_queues.len()),
            scorer: VictimScorer::new(params.draws, setup.settings.objective, seed),
            random: fastrand::Rng::with_seed(!seed),
            victim_queues,
            loss,
            params,
        })
    }

    fn has_model(&self) -> bool {
        self.victim_queues[0].has_model.load(Relaxed)
    }

    fn serve(&mut self, values: &Values) -> anyhow::Result<()> {
        self.serving.weights.assign(values)?;
        self.scorer.forget_embeddings();
        self.victim_queues.iter().for_each(|victim_queue| victim_queue.has_model.store(true, Relaxed));
        Ok(())
    }

    fn choose_victim(&mut self, shard: usize, batch: &CandidateBatch) -> anyhow::Result<()> {
        let winner = self.scorer.choose(&self.serving, &batch.candidates)?;
        let victim = winner.map(|winner| Victim {
            slot: batch.slots[winner],
            accessed: batch.candidates[winner].history.accessed,
        });
        self.victim_queues[shard].chosen.lock().push((batch.number, victim));
        Ok(())
    }

    /// A window that ends during a training is dropped.
    fn end_window(&mut self) -> anyhow::Result<()> {
        let intervals = self.window.take(self.params.survival);
        if self.training.is_none() {
            self.trainee.weights.assign(&self.serving.weights.values()?)?;
            self.training = Training::new(&self.trainee, intervals, &self.params, &mut self.random)?;
        }
        Ok(())
    }
}

impl Learner for RavenLearner {
    type Sample = Sample;

    fn learn(&mut self, shard: usize, samples: &[Sample]) -> anyhow::Result<Progress> {
        for sample in samples {
            match sample {
                &Sample::Read(read) => {
                    if self.window.record(shard, read, &self.params) {
                        self.end_window()?;
                    }
                }
                &Sample::Deleted(hash) => self.window.forget(hash),
                Sample::CandidateBatch(batch) => self.choose_victim(shard, batch)?,
            }
        }
        Ok(Progress::Collected)
    }

    /// Training memory stays charged between trainings.
    fn memory(&self) -> usize {
        let has_trained = self.params.online && (self.has_model() || self.is_training());
        let step = usize::from(has_trained) * STEP_BYTES_PER_UNIT * self.params.embedding;
        let data = self.window.memory() + self.training.as_ref().map_or(0, Training::memory);
        // Two networks, the best weights so far, and the optimiser's two moments.
        5 * self.serving.weights.memory() + step + data + self.scorer.memory(self.params.embedding)
    }

    fn is_training(&self) -> bool {
        self.training.is_some()
    }

    fn train_step(&mut self) -> anyhow::Result<Progress> {
        let Some(mut training) = self.training.take() else { return Ok(Progress::Collected) };
        let Some((loss, values)) = training.step(&self.trainee, self.params.patience, &mut self.random)?
        else {
            self.training = Some(training);
            return Ok(Progress::Collected);
        };
        self.serve(&values)?;
        self.loss.set(loss.into());
        Ok(Progress::Ran)
    }

    fn export_model(&self) -> anyhow::Result<Vec<u8>> {
        if self.has_model() { self.serving.weights.encode(NAME) } else { Ok(Vec::new()) }
    }

    fn import_model(&mut self, bytes: &[u8]) -> anyhow::Result<()> {
        self.serve(&weights::decode(NAME, bytes)?)
    }
}
