//! The parameters of `hr-cache`. They are known to a build without it, so one config file fits all.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct HrCacheTuning {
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
    /// Requests that are predicted together.
    pub batch: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Hazard {
    Kernel,
    Poisson,
}

impl Default for HrCacheTuning {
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
            batch: 128,
        }
    }
}

#[cfg(feature = "gbdt")]
impl HrCacheTuning {
    pub fn check(&self) -> anyhow::Result<()> {
        super::settings::check_ranges(
            "hr-cache",
            &[
                ("window", self.window, 1.0, 100.0),
                ("samples", self.samples as f64, 256.0, 1e6),
                ("history", self.history, 1.0, 64.0),
                ("bandwidth", self.bandwidth, 0.01, 100.0),
                ("trees", self.trees as f64, 1.0, 500.0),
                ("depth", self.depth as f64, 1.0, 8.0),
                ("batch", self.batch as f64, 1.0, 4096.0),
            ],
        )
    }
}
