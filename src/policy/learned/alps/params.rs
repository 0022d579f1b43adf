//! The `[alps]` section of config.toml, which explains each key.

use serde::{Deserialize, Serialize};

use crate::policy::{Params, Range};

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct AlpsParams {
    /// A frame's requests, for each item in the cache.
    pub frame_length: u32,
    /// Keys are sampled so that about this many of them fit in the cache.
    pub sampled_items: usize,
    /// Fine-tune the network on live traffic.
    pub online: bool,
}

impl Default for AlpsParams {
    fn default() -> Self {
        Self { frame_length: 10, sampled_items: 1024, online: true }
    }
}

impl Params for AlpsParams {
    const SECTION: &str = "alps";

    fn check(&self) -> anyhow::Result<()> {
        Self::check_ranges([
            Range::Integer("frame-length", self.frame_length as usize, 1..=1000),
            Range::Integer("sampled-items", self.sampled_items, 64..=65_536),
        ])
    }
}
