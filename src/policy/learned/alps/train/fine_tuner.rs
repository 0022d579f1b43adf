//! Fine-tunes the network where it runs, on live frames that the miniature experts label.

use std::collections::VecDeque;

use candle_nn::{AdamW, Optimizer, ParamsAdamW};
use prost::Message;
use tract_onnx::pb::ModelProto;

use super::label::Example;
use super::miniatures::Miniatures;
use super::network::Network;
use crate::policy::learned::alps::experts;
use crate::policy::learned::alps::frame::Features;
use crate::policy::learned::alps::model::Model;
use crate::policy::learned::alps::sampler::Sample;

/// Labelled frames that are kept, so that a pattern which returns is still known.
const MAX_FRAMES: usize = 32;

/// In requests per item.
const CHECK_INTERVAL: f32 = 0.5;
const MIN_REQUESTS_PER_CHECK: u32 = 500;
/// A smaller cache's misses decay as slowly as this one's, or they would be mostly noise.
const MIN_ITEMS: f32 = 256.0;

const MAX_STEPS: usize = 24;
const LEARNING_RATE: f64 = 0.01;

pub struct FineTuner {
    network: Network,
    miniatures: Miniatures,
    /// Since the last check: in requests per item, and in sampled requests.
    elapsed: f32,
    requests: u32,
    /// The features that the network last chose by, with their label so far.
    frames: VecDeque<Example>,
    /// The optimiser, and the steps that it has left.
    training: Option<(AdamW, usize)>,
    /// Otherwise a snapshot leaves the network out, so that a newer embedded one takes over.
    has_learned: bool,
    shards: usize,
}

impl FineTuner {
    /// Fails for a model that another tool wrote.
    pub fn new(file: &ModelProto, shards: usize, seed: u64) -> anyhow::Result<Self> {
        Ok(Self {
            network: Network::from_onnx(file)?,
            miniatures: Miniatures::new(seed),
            elapsed: 0.0,
            requests: 0,
            frames: VecDeque::new(),
            training: None,
            has_learned: false,
            shards,
        })
    }

    pub fn memory(&self) -> usize {
        self.miniatures.memory() + self.frames.capacity() * size_of::<Example>()
    }

    pub fn export(&self) -> anyhow::Result<Vec<u8>> {
        Ok(if self.has_learned { self.network.to_onnx()?.encode_to_vec() } else { Vec::new() })
    }

    pub fn import(&mut self, bytes: &[u8]) -> anyhow::Result<Model> {
        let file = ModelProto::decode(bytes)?;
        let model = Model::new(&file)?;
        (self.network, self.training, self.has_learned) = (Network::from_onnx(&file)?, None, true);
        Ok(model)
    }

    pub fn is_training(&self) -> bool {
        self.training.is_some()
    }

    /// `features` are those of a frame that has just ended, by which the network has `chosen` an expert.
    pub fn record(
        &mut self,
        samples: &[Sample],
        features: Option<Features>,
        chosen: usize,
    ) -> anyhow::Result<()> {
        for &sample in samples {
            self.miniatures.play(sample);
            self.elapsed += sample.elapsed / self.shards as f32;
            self.requests += 1;
        }
        if let Some(features) = features {
            self.begin_frame(features);
        }
        let is_due = self.elapsed >= CHECK_INTERVAL && self.requests >= MIN_REQUESTS_PER_CHECK;
        if is_due || features.is_some() { self.check(chosen) } else { Ok(()) }
    }

    /// The last frame keeps the label that it has now.
    fn begin_frame(&mut self, features: Features) {
        let regrets = self.miniatures.regrets();
        if let Some(last) = self.frames.back_mut() {
            last.regrets = regrets;
        }
        self.frames.drain(..self.frames.len().saturating_sub(MAX_FRAMES - 1));
        self.frames.push_back(Example { features, regrets, weight: 1.0 });
    }

    /// Begins a training if the `chosen` expert is clearly not the best.
    fn check(&mut self, chosen: usize) -> anyhow::Result<()> {
        self.miniatures.decay(self.elapsed.min(self.requests as f32 / MIN_ITEMS));
        let is_clear = self.miniatures.is_beaten(chosen);
        if let Some(frame) = self.frames.back_mut().filter(|_| is_clear && self.training.is_none()) {
            frame.regrets = self.miniatures.regrets();
            let settings = ParamsAdamW { lr: LEARNING_RATE, weight_decay: 0.0, ..ParamsAdamW::default() };
            self.training = Some((AdamW::new(self.network.parameters(), settings)?, MAX_STEPS));
        }
        (self.elapsed, self.requests) = (0.0, 0);
        Ok(())
    }

    /// Returns the network when the training ends: once the network agrees with the latest label, or gives up.
    pub fn train_step(&mut self) -> anyhow::Result<Option<ModelProto>> {
        let Some((mut optimizer, steps_left)) = self.training.take() else { return Ok(None) };
        let frames = self.frames.make_contiguous();
        let latest = frames.len() - 1;
        // The latest frame counts for more than all the others.
        for (index, frame) in frames.iter_mut().enumerate() {
            frame.weight = if index == latest { 1.0 } else { 0.5 / latest as f32 };
        }
        optimizer.backward_step(&self.network.cross_entropy(frames)?)?;
        let scores: Vec<f32> = self.network.scores(&frames[latest..])?.flatten_all()?.to_vec1()?;
        let has_ended = steps_left == 1 || frames[latest].regrets[experts::best(&scores)] == 0.0;
        self.training = (!has_ended).then_some((optimizer, steps_left - 1));
        self.has_learned = true;
        has_ended.then(|| self.network.to_onnx()).transpose()
    }
}
