//! What a user can set about policies.

use std::path::PathBuf;

use anyhow::{Context, anyhow};
use serde::{Deserialize, Serialize};

use super::hr_cache_tuning::HrCacheTuning;
use super::network_tuning::{CarisTuning, RavenTuning};

#[derive(Clone, Debug, Default)]
pub struct Settings {
    /// A model file, for a policy that reads one.
    pub model: Option<PathBuf>,
    pub objective: Objective,
    pub seed: u64,
    pub tuning: Tuning,
}

/// What a policy that weighs sizes should maximise.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Objective {
    #[default]
    Hits,
    Bytes,
}

/// Each policy's parameters: a section of config.toml apiece. A policy checks their ranges when it
/// starts.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Tuning {
    pub forecast: ForecastTuning,
    pub alps: AlpsTuning,
    pub hr_cache: HrCacheTuning,
    pub raven: RavenTuning,
    pub caris: CarisTuning,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct AlpsTuning {
    /// A frame's requests, for each item in the cache.
    pub frame_length: u32,
    /// Keys are sampled so that about this many of them fit in the cache.
    pub sampled_items: usize,
}

impl Default for AlpsTuning {
    fn default() -> Self {
        Self { frame_length: 10, sampled_items: 1024 }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct ForecastTuning {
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

impl Default for ForecastTuning {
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

impl Tuning {
    /// Reads a config file's sections, with `POLICY.KEY=VALUE` assignments laid over them.
    pub fn resolve(mut sections: toml::Table, assignments: &[String]) -> anyhow::Result<Self> {
        for assignment in assignments {
            let (policy, key, value) = (assignment.split_once('='))
                .and_then(|(path, value)| path.split_once('.').map(|(policy, key)| (policy, key, value)))
                .with_context(|| format!("--tune `{assignment}`: write POLICY.KEY=VALUE"))?;

            let section = sections.entry(policy.trim()).or_insert_with(|| toml::Table::new().into());
            if let Some(section) = section.as_table_mut() {
                section.insert(key.trim().to_owned(), value.into());
            }
        }
        // Quotes and letter case do not matter.
        for (_, value) in sections.iter_mut().filter_map(|(_, section)| section.as_table_mut()).flatten() {
            if let Some(text) = value.as_str().map(|text| text.trim().to_ascii_lowercase()) {
                *value = text.parse().unwrap_or_else(|_| text.into());
            }
        }
        sections.try_into().map_err(|error: toml::de::Error| {
            anyhow!("policy parameters: {}", error.to_string().trim_end().replace('\n', " "))
        })
    }
}

/// Each row is a key, its value, and the least and the most allowed.
#[cfg(any(feature = "gbdt", feature = "train"))]
pub fn check_ranges(policy: &str, rows: &[(&str, f64, f64, f64)]) -> anyhow::Result<()> {
    for &(key, value, least, most) in rows {
        anyhow::ensure!(
            (least..=most).contains(&value),
            "{policy}.{key} is {value}: it must be from {least} to {most}"
        );
    }
    Ok(())
}
