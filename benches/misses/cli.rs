//! Runs `forecached` as a user would, and reads its results.

use std::ffi::OsStr;
use std::fmt::Display;
use std::process::{Command, Stdio};

use anyhow::{Result, ensure};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::common::server::FORECACHED;

#[derive(Clone, Copy, Deserialize)]
pub struct Outcome {
    pub size: u64,
    pub miss_ratio: f64,
    pub byte_miss_ratio: f64,
    pub ns_per_request: f64,
    pub metadata_bytes: u64,
}

#[derive(Deserialize)]
pub struct Replayed {
    requests: u64,
    misses: u64,
}

impl Replayed {
    pub fn miss_ratio(&self) -> f64 {
        self.misses as f64 / self.requests as f64
    }
}

/// Returns the command's standard output.
pub fn output(subcommand: &str, trace: impl AsRef<OsStr>, flags: &str) -> Result<String> {
    let mut command = Command::new(FORECACHED);
    command.args(subcommand.split(' ')).arg(trace).args(flags.split_whitespace());
    let output = command.stderr(Stdio::inherit()).output()?;
    ensure!(output.status.success(), "{command:?} failed");
    Ok(String::from_utf8(output.stdout)?)
}

pub fn run<T: DeserializeOwned>(subcommand: &str, trace: impl AsRef<OsStr>, flags: &str) -> Result<T> {
    Ok(serde_json::from_str(&output(subcommand, trace, &format!("{flags} --output json"))?)?)
}

/// For each size, the outcome of each policy.
pub fn simulate(
    trace: impl AsRef<OsStr>,
    sizes: impl IntoIterator<Item: Display>,
    policies: &[&str],
    flags: &str,
) -> Result<Vec<Vec<Outcome>>> {
    let sizes: Vec<_> = sizes.into_iter().map(|size| size.to_string()).collect();
    // The policy under test may also be one that it is compared with.
    let mut distinct = policies.to_vec();
    distinct.sort_unstable();
    distinct.dedup();
    let flags = format!("--size {} --policy {} {flags}", sizes.join(","), distinct.join(","));
    let outcomes: Vec<Outcome> = run("simulate", trace, &flags)?;
    let place = |policy: &&str| distinct.partition_point(|name| name < policy);
    let in_order = |row: &[Outcome]| policies.iter().map(|policy| row[place(policy)]).collect();
    Ok(outcomes.chunks(distinct.len()).map(in_order).collect())
}
