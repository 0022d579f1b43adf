//! The `[raven]` section of config.toml, which explains each key.

use serde::{Deserialize, Serialize};

use crate::policy::{Params, Range};

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct RavenParams {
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

impl Default for RavenParams {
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

impl Params for RavenParams {
    const SECTION: &str = "raven";

    fn check(&self) -> anyhow::Result<()> {
        Self::check_ranges([
            Range::Real("window", self.window, 1.0..=100.0),
            Range::Integer("samples", self.samples, 256..=1_000_000),
            Range::Real("history", self.history, 0.0..=64.0),
            Range::Integer("embedding", self.embedding, 1..=128),
            Range::Integer("components", self.components, 1..=64),
            Range::Integer("epochs", self.epochs, 1..=10_000),
            Range::Integer("patience", self.patience, 1..=10_000),
            Range::Integer("candidates", self.candidates, 2..=256),
            Range::Integer("draws", self.draws, 1..=1000),
        ])
    }
}
