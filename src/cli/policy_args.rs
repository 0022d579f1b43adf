//! The flags that set up a policy outside the server.

use std::path::PathBuf;

use crate::policy::{self, Objective, Settings};

#[derive(clap::Args)]
pub struct PolicyArgs {
    /// What policies that weigh sizes should maximise
    #[arg(long, value_enum, ignore_case = true, default_value_t)]
    objective: Objective,
    /// Model file to use in place of the policy's own
    #[arg(long, value_name = "FILE")]
    model: Option<PathBuf>,
    /// Set a policy's parameter, as named in config.toml; may be repeated
    #[arg(long, value_name = "POLICY.KEY=VALUE")]
    tune: Vec<String>,
    /// Fixes every random choice
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
}

impl PolicyArgs {
    pub fn settings(&self) -> anyhow::Result<Settings> {
        let tuning = policy::resolve_tuning(toml::Table::new(), &self.tune)?;
        Ok(Settings {
            model: self.model.clone(),
            objective: self.objective,
            seed: self.seed,
            tuning,
            ..Settings::default()
        })
    }
}
