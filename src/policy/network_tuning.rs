//! The parameters of `raven` and `caris`. config.toml explains each. They are known to a build
//! without those policies, so one config file fits all.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct RavenTuning {
    pub window: f64,
    pub samples: usize,
    pub history: f64,
    pub embedding: usize,
    pub components: usize,
    pub epochs: usize,
    pub patience: usize,
    pub candidates: usize,
    pub draws: usize,
    pub survival: bool,
    pub online: bool,
}

impl Default for RavenTuning {
    fn default() -> Self {
        Self {
            window: 5.0,
            samples: 4096,
            history: 8.0,
            embedding: 16,
            components: 8,
            epochs: 20,
            patience: 3,
            candidates: 64,
            draws: 100,
            survival: true,
            online: true,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct CarisTuning {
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
    /// An admission earns the hit that it leads to, less the hits that its room costs others.
    Credit,
    /// The paper's: each request earns its own hit.
    Hit,
}

impl Default for CarisTuning {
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

#[cfg(feature = "train")]
impl RavenTuning {
    pub fn check(&self) -> anyhow::Result<()> {
        super::settings::check_ranges(
            "raven",
            &[
                ("window", self.window, 1.0, 100.0),
                ("samples", self.samples as f64, 256.0, 1e6),
                ("history", self.history, 0.0, 64.0),
                ("embedding", self.embedding as f64, 1.0, 128.0),
                ("components", self.components as f64, 1.0, 64.0),
                ("epochs", self.epochs as f64, 1.0, 1e4),
                ("patience", self.patience as f64, 1.0, 1e4),
                ("candidates", self.candidates as f64, 2.0, 256.0),
                ("draws", self.draws as f64, 1.0, 1000.0),
            ],
        )
    }
}

#[cfg(feature = "train")]
impl CarisTuning {
    pub fn check(&self) -> anyhow::Result<()> {
        anyhow::ensure!(
            self.width.is_multiple_of(4),
            "caris.width is {}: it must be a multiple of 4",
            self.width
        );
        super::settings::check_ranges(
            "caris",
            &[
                ("history-window", self.history_window as f64, 1.0, 256.0),
                ("inference-window", self.inference_window as f64, 1.0, 256.0),
                ("width", self.width as f64, 4.0, 256.0),
                ("layers", self.layers as f64, 1.0, 8.0),
                ("buckets", self.buckets as f64, 1.0, 65536.0),
                ("history", self.history, 0.0, 64.0),
                ("simulated-items", self.simulated_items as f64, 16.0, 65536.0),
                ("retrain-every", self.retrain_every as f64, 512.0, 1e6),
                ("steps", self.steps as f64, 1.0, 1e5),
                ("affinity-range", self.affinity_range.into(), 0.1, 16.0),
                ("affinity-threshold", self.affinity_threshold.into(), 0.0, 1.0),
                ("discount", self.discount.into(), 0.0, 0.999),
                ("entropy", self.entropy, 0.0, 10.0),
            ],
        )
    }
}
