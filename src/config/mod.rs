//! The server's settings: flags, environment and file, into one checked [`Config`].

mod layers;
mod listen;
#[cfg(test)]
mod tests;
mod values;

use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::{Context, ensure};
use clap::ArgAction;

pub use listen::Address;
pub use values::Http;

use crate::policy::{self, DEFAULT_POLICY, Objective, Tuning};
use crate::store::Limits;

/// Each long flag is also a key of the config file and a `FORECACHED_*` variable.
#[derive(clap::Args, Clone, Debug, PartialEq)]
pub struct Flags {
    /// TCP port to listen on
    #[arg(short, long, value_name = "PORT", default_value = "11211", value_parser = values::port)]
    pub port: u16,
    /// Addresses to listen on, each with an optional port; may be repeated [default: loopback only]
    #[arg(short, long, value_name = "HOST[:PORT],...", value_delimiter = ',')]
    pub listen: Vec<Address>,
    /// Memory for items, index and policy together, in MiB or with a unit
    #[arg(short, long, value_name = "SIZE", default_value = "64", value_parser = values::memory_limit)]
    pub memory_limit: usize,
    /// Most connections at once
    #[arg(short, long, value_name = "N", default_value = "1024", value_parser = values::count::<10_000_000>)]
    pub conn_limit: usize,
    /// Threads that serve connections
    #[arg(short, long, value_name = "N", default_value = "4", value_parser = values::count::<1024>)]
    pub threads: usize,
    /// Largest item, in bytes or with a unit
    #[arg(short = 'I', long, value_name = "SIZE", default_value = "1m", value_parser = values::item_size)]
    pub max_item_size: usize,
    /// User to become, when started as root
    #[arg(short, long, value_name = "NAME", value_parser = values::text)]
    pub user: Option<String>,
    /// Log more; may be repeated
    #[arg(short, long, action = ArgAction::Count)]
    pub verbose: u8,

    #[arg(long, value_name = "NAME", default_value = DEFAULT_POLICY, value_parser = values::policy)]
    #[arg(help = values::policy_help(), help_heading = OURS)]
    pub policy: String,
    /// What policies that weigh sizes should maximise
    #[arg(long, value_enum, ignore_case = true, default_value_t, help_heading = OURS)]
    pub objective: Objective,
    /// Model file to use in place of the policy's own
    #[arg(long, value_name = "FILE", help_heading = OURS)]
    pub model: Option<PathBuf>,
    /// Set a policy's parameter, as named in config.toml; may be repeated
    #[arg(long, value_name = "POLICY.KEY=VALUE", help_heading = OURS)]
    pub tune: Vec<String>,
    /// Share of one core that the learner may use
    #[arg(long, value_name = "SHARE", default_value = "0.25", value_parser = values::share, help_heading = OURS)]
    pub learner_cpu: f64,
    /// Where to serve /metrics and /healthz [default: 127.0.0.1:9151, if it is free]
    #[arg(long, value_name = "ADDR|off", help_heading = OURS)]
    pub http: Option<Http>,
    /// TOML file of settings. Flags win over FORECACHED_* variables, which win over the file
    #[arg(long, value_name = "FILE", help_heading = OURS)]
    pub config: Option<PathBuf>,
}

const OURS: &str = "Options that memcached lacks";

#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    pub flags: Flags,
    pub tuning: Tuning,
}

impl Config {
    /// `arguments` are those after the program's name.
    pub fn load(arguments: &[OsString], variables: &[(OsString, OsString)]) -> anyhow::Result<Self> {
        let (flags, sections) = layers::merge(arguments, variables)?;
        let tuning = Tuning::resolve(sections, &flags.tune).with_context(|| match &flags.config {
            Some(file) => format!("{} or --tune", file.display()),
            None => "--tune".to_owned(),
        })?;
        ensure!(
            flags.max_item_size <= flags.memory_limit / 2,
            "max-item-size (-I) is {} bytes, but may be at most half of memory-limit (-m), which is {}",
            flags.max_item_size,
            flags.memory_limit
        );
        Ok(Self { flags, tuning })
    }

    pub fn limits(&self) -> Limits {
        Limits {
            memory: self.flags.memory_limit,
            item_size: self.flags.max_item_size,
            evict: true,
            cas: true,
        }
    }

    pub fn policy_settings(&self) -> policy::Settings {
        policy::Settings {
            model: self.flags.model.clone(),
            objective: self.flags.objective,
            seed: fastrand::u64(..),
            tuning: self.tuning.clone(),
        }
    }
}
