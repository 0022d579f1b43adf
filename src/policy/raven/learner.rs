//! Answers ballots with the latest network, and trains the next one on each window.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use prometheus::Gauge;

use super::election::Election;
use super::network::Network;
use super::training::Training;
use super::window::Window;
use super::{Ballot, Desk, NAME, Sample, Victim};
use crate::learn::weights::{self, Values, Weights};
use crate::learn::{Learner, Progress};
use crate::policy::Setup;
use crate::policy::network_tuning::RavenTuning;

/// What a batch's values and gradients take during a step, for each unit of the embedding.
const STEP_BYTES_PER_UNIT: usize = 256 << 10;

pub struct Augur {
    serving: Network,
    /// Each training starts from the weights of `serving`.
    trainee: Network,
    training: Option<Training>,
    window: Window,
    election: Election,
    desks: Vec<Arc<Desk>>,
    loss: Gauge,
    tuning: RavenTuning,
    random: fastrand::Rng,
}

impl Augur {
    pub fn new(setup: &Setup, desks: Vec<Arc<Desk>>) -> anyhow::Result<Self> {
        let (tuning, seed) = (setup.settings.tuning.raven, setup.settings.seed);
        let loss =
            Gauge::new("forecached_raven_validation_loss", "Loss on the held-out waits of the last window.")?;
        setup.runtime.export(&loss);
        Ok(Self {
            serving: Network::new(&tuning, Weights::new(false, seed))?,
            trainee: Network::new(&tuning, Weights::new(true, seed))?,
            training: None,
            window: Window::new(desks.len()),
            election: Election::new(tuning.draws, setup.settings.objective, seed),
            random: fastrand::Rng::with_seed(!seed),
            desks,
            loss,
            tuning,
        })
    }

    fn has_model(&self) -> bool {
        self.desks[0].has_model.load(Relaxed)
    }

    fn serve(&mut self, values: &Values) -> anyhow::Result<()> {
        self.serving.weights.assign(values)?;
        self.election.forget_embeddings();
        self.desks.iter().for_each(|desk| desk.has_model.store(true, Relaxed));
        Ok(())
    }

    fn answer(&mut self, shard: usize, ballot: &Ballot) -> anyhow::Result<()> {
        let victim = match self.election.hold(&self.serving, &ballot.subjects)? {
            Some(winner) => {
                Victim { slot: ballot.slots[winner], accessed: ballot.subjects[winner].history.accessed }
            }
            None => Victim { slot: usize::MAX, accessed: 0 },
        };
        self.desks[shard].elected.lock().push((ballot.number, victim));
        Ok(())
    }

    /// A window that ends during a training is dropped.
    fn end_window(&mut self) -> anyhow::Result<()> {
        let waits = self.window.take(self.tuning.survival);
        if self.training.is_none() {
            self.trainee.weights.assign(&self.serving.weights.values()?)?;
            self.training = Training::new(&self.trainee, waits, &self.tuning, &mut self.random)?;
        }
        Ok(())
    }
}

impl Learner for Augur {
    type Sample = Sample;

    fn learn(&mut self, shard: usize, samples: &[Sample]) -> anyhow::Result<Progress> {
        for sample in samples {
            match sample {
                &Sample::Read(read) => {
                    if self.window.record(shard, read, &self.tuning) {
                        self.end_window()?;
                    }
                }
                &Sample::Deleted(hash) => self.window.forget(hash),
                Sample::Ballot(ballot) => self.answer(shard, ballot)?,
            }
        }
        Ok(Progress::Collected)
    }

    /// A step's room stays charged between trainings.
    fn memory(&self) -> usize {
        let has_trained = self.tuning.online && (self.has_model() || self.is_training());
        let step = usize::from(has_trained) * STEP_BYTES_PER_UNIT * self.tuning.embedding;
        let data = self.window.memory() + self.training.as_ref().map_or(0, Training::memory);
        // Two networks, the best weights so far, and the optimiser's two moments.
        5 * self.serving.weights.memory() + step + data + self.election.memory(self.tuning.embedding)
    }

    fn is_training(&self) -> bool {
        self.training.is_some()
    }

    fn train_step(&mut self) -> anyhow::Result<Progress> {
        let Some(mut training) = self.training.take() else { return Ok(Progress::Collected) };
        let Some((loss, values)) = training.step(&self.trainee, self.tuning.patience, &mut self.random)?
        else {
            self.training = Some(training);
            return Ok(Progress::Collected);
        };
        self.serve(&values)?;
        self.loss.set(loss.into());
        Ok(Progress::Ran)
    }

    fn knowledge(&self) -> anyhow::Result<Vec<u8>> {
        if self.has_model() { self.serving.weights.encode(NAME) } else { Ok(Vec::new()) }
    }

    fn recall(&mut self, knowledge: &[u8]) -> anyhow::Result<()> {
        self.serve(&weights::decode(NAME, knowledge)?)
    }
}
