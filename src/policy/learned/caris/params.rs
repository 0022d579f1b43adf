//! The `[caris]` section of config.toml, which explains each key.

use serde::{Deserialize, Serialize};

use crate::policy::{Params, Range};

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct CarisParams {
    pub history_window: usize,
    pub inference_window: usize,
    pub width: usize,
    pub layers: usize,
    pub buckets: usize,
    pub history: f64,
    pub simulated_items: usize,
    pub retrain_every: usize,
    pub steps: usize,
    pub affinity_range: f32,
    pub affinity_threshold: f32,
    pub reward: Reward,
    pub discount: f32,
    pub entropy: f64,
    pub affinity_filter: bool,
    pub empty_action: bool,
    pub agent: bool,
    pub online: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Reward {
    /// `reward = hit - price * size * residency`: an admission earns the hit that it leads to, less the
    /// opportunity cost of its space.
    Credit,
    /// The paper's: each request earns its own hit.
    Hit,
}

impl Default for CarisParams {
    fn default() -> Self {
        Self {
            history_window: 16,
            inference_window: 32,
            width: 32,
            layers: 1,
            buckets: 1024,
            history: 8.0,
            simulated_items: 1024,
            retrain_every: 2048,
            steps: 72,
            affinity_range: 4.0,
            affinity_threshold: 0.4,
            reward: Reward::Credit,
            discount: 0.3,
            entropy: 0.05,
            affinity_filter: true,
            empty_action: true,
            agent: true,
            online: true,
        }
    }
}

impl Params for CarisParams {
    const SECTION: &str = "caris";

    fn check(&self) -> anyhow::Result<()> {
        anyhow::ensure!(
            self.width.is_multiple_of(4),
            "caris.width is {}: it must be a multiple of 4",
            self.width
        );
        Self::check_ranges([
            Range::Integer("history-window", self.history_window, 1..=256),
            Range::Integer("inference-window", self.inference_window, 1..=256),
            Range::Integer("width", self.width, 4..=256),
            Range::Integer("layers", self.layers, 1..=8),
            Range::Integer("buckets", self.buckets, 1..=65_536),
            Range::Real("history", self.history, 0.0..=64.0),
            Range::Integer("simulated-items", self.simulated_items, 16..=65_536),
            Range::Integer("retrain-every", self.retrain_every, 512..=1_000_000),
            Range::Integer("steps", self.steps, 1..=100_000),
            Range::Real("affinity-range", self.affinity_range.into(), 0.1..=16.0),
            Range::Real("affinity-threshold", self.affinity_threshold.into(), 0.0..=1.0),
            Range::Real("discount", self.discount.into(), 0.0..=0.999),
            Range::Real("entropy", self.entropy, 0.0..=10.0),
        ])
    }
}
