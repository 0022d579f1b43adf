//! Trains the network on traces.

mod fine_tuner;
mod label;
mod miniatures;
mod network;
mod report;
#[cfg(test)]
mod tests;

use std::path::Path;

use anyhow::{Context, ensure};
use prost::Message;

pub use self::fine_tuner::FineTuner;
pub use self::label::{Example, Request, label};
use self::network::Network;
pub use self::report::Report;
use super::model::{self, Model};
use crate::learn::descent::{self, Schedule};

const BATCH_SIZE: usize = 256;
const LEARNING_RATE: f64 = 0.003;
const WEIGHT_DECAY: f64 = 0.1;
/// Uniform noise added to the features, against overfitting to the training traces.
const NOISE: f32 = 0.25;

pub struct Trainer {
    network: Network,
    random: fastrand::Rng,
}

impl Trainer {
    /// Starts from random weights, with `width` units in each hidden layer.
    pub fn new(width: usize, seed: u64) -> anyhow::Result<Self> {
        let mut random = fastrand::Rng::with_seed(seed);
        Ok(Self { network: Network::random(width, &mut random)?, random })
    }

    /// Starts from the weights in a model file.
    pub fn resume(path: &Path, seed: u64) -> anyhow::Result<Self> {
        let network = Network::from_onnx(&model::load(Some(path))?.0);
        Ok(Self {
            network: network.with_context(|| model::unusable(path))?,
            random: fastrand::Rng::with_seed(seed),
        })
    }

    pub fn fit(
        &mut self,
        examples: &[Example],
        epochs: usize,
        after_epoch: impl FnMut(),
    ) -> anyhow::Result<()> {
        ensure!(
            !examples.is_empty(),
            "there is no frame to train on: give longer traces, or a smaller --size"
        );
        let schedule = Schedule {
            epochs,
            batch_size: BATCH_SIZE,
            learning_rate: LEARNING_RATE,
            weight_decay: WEIGHT_DECAY,
        };
        let loss = |batch: &[&Example], random: &mut fastrand::Rng| {
            let noisy = batch.iter().map(|&example| Example {
                features: example.features.map(|feature| feature + NOISE * (2.0 * random.f32() - 1.0)),
                ..*example
            });
            self.network.loss(&noisy.collect::<Vec<_>>())
        };
        descent::minimize(self.network.parameters(), examples, loss, &schedule, &mut self.random, after_epoch)
    }

    /// Evaluates the network as the server would run it: through ONNX and tract.
    pub fn validate(&self, examples: &[Example]) -> anyhow::Result<Report> {
        Report::new(&Model::new(&self.network.to_onnx()?)?, examples)
    }

    /// The bytes of the ONNX file.
    pub fn model_file(&self) -> anyhow::Result<Vec<u8>> {
        Ok(self.network.to_onnx()?.encode_to_vec())
    }
}
