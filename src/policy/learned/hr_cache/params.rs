//! The `[hr-cache]` section of config.toml, which explains each key.

use serde::{Deserialize, Serialize};

use crate::policy::{Params, Range};

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct HrCacheParams {
    /// A window's unique bytes, in cache sizes.
    pub window: f64,
    /// The most requests of a window that are labelled.
    pub samples: usize,
    /// Keys remembered for each item in the cache.
    pub history: f64,
    pub hazard: Hazard,
    /// The kernel's half-width, in a key's mean gaps.
    pub bandwidth: f64,
    pub look_back: bool,
    pub trees: usize,
    pub depth: usize,
    pub learning_rate: f64,
    /// Of each feature's histogram.
    pub bins: usize,
    /// What is left of a key's frequency after one request for each item of the cache.
    pub decay: f64,
    /// Requests that are predicted together.
    pub batch: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Hazard {
    Kernel,
    Poisson,
}

impl Default for HrCacheParams {
    fn default() -> Self {
        Self {
            window: 3.0,
            samples: 8192,
            history: 4.0,
            hazard: Hazard::Kernel,
            bandwidth: 1.0,
            look_back: true,
            trees: 16,
            depth: 4,
            learning_rate: 0.3,
            bins: 32,
            decay: 0.84,
            batch: 128,
        }
    }
}

impl Params for HrCacheParams {
    const SECTION: &str = "hr-cache";

    fn check(&self) -> anyhow::Result<()> {
        Self::check_ranges([
            Range::Real("window", self.window, 1.0..=100.0),
            Range::Integer("samples", self.samples, 256..=1_000_000),
            Range::Real("history", self.history, 1.0..=64.0),
            Range::Real("bandwidth", self.bandwidth, 0.01..=100.0),
            Range::Integer("trees", self.trees, 1..=500),
            Range::Integer("depth", self.depth, 1..=64),
            Range::Real("learning-rate", self.learning_rate, 0.001..=1.0),
            Range::Integer("bins", self.bins, 2..=256),
            Range::Real("decay", self.decay, 0.01..=0.999),
            Range::Integer("batch", self.batch, 1..=4096),
        ])
    }
}
