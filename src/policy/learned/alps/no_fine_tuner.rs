//! Stands in for the fine-tuner in a build that cannot train. No value of it exists.

use anyhow::{Result, bail};
use tract_onnx::pb::ModelProto;

use super::frame::Features;
use super::model::Model;
use super::sampler::Sample;

pub enum FineTuner {}

impl FineTuner {
    pub fn new(_file: &ModelProto, _shards: usize, _seed: u64) -> Result<Self> {
        bail!("this build lacks the feature `train`")
    }

    pub fn memory(&self) -> usize {
        match *self {}
    }

    pub fn export(&self) -> Result<Vec<u8>> {
        match *self {}
    }

    pub fn import(&mut self, _bytes: &[u8]) -> Result<Model> {
        match *self {}
    }

    pub fn is_training(&self) -> bool {
        match *self {}
    }

    pub fn record(&mut self, _samples: &[Sample], _features: Option<Features>, _chosen: usize) -> Result<()> {
        match *self {}
    }

    pub fn train_step(&mut self) -> Result<Option<ModelProto>> {
        match *self {}
    }
}
