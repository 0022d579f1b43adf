//! The `[forecast]` section of config.toml, which explains each key.

use serde::{Deserialize, Serialize};

use crate::policy::{Params, Range};

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct ForecastParams {
    /// Items looked at for each eviction, on average.
    pub candidates: usize,
    /// The most evicted keys remembered, for each item.
    pub ghosts_per_item: usize,
    /// The most keys that the learner follows.
    pub sampled_keys: usize,
    /// The signals that only a server has. Each can be turned off, to see what it gains.
    pub use_prefix: bool,
    pub use_ttl: bool,
    pub use_time_left: bool,
    pub use_writes: bool,
    pub use_deletes: bool,
}

impl Default for ForecastParams {
    fn default() -> Self {
        Self {
            candidates: 40,
            ghosts_per_item: 6,
            sampled_keys: 24_000,
            use_prefix: true,
            use_ttl: true,
            use_time_left: true,
            use_writes: true,
            use_deletes: true,
        }
    }
}

impl Params for ForecastParams {
    const SECTION: &str = "forecast";

    fn check(&self) -> anyhow::Result<()> {
        Self::check_ranges([
            Range::Integer("candidates", self.candidates, 2..=64),
            Range::Integer("ghosts-per-item", self.ghosts_per_item, 0..=64),
            Range::Integer("sampled-keys", self.sampled_keys, 64..=1 << 24),
        ])
    }
}
