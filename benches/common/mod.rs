//! What the benchmarks share.

pub mod server;

use std::process::Command;

use anyhow::{Context, Result};

/// The program lists its policies when it is given an unknown one.
pub fn policy_names() -> Result<Vec<String>> {
    let message =
        String::from_utf8(Command::new(server::FORECACHED).args(["--policy", "?"]).output()?.stderr)?;
    let names = message.lines().find_map(|line| line.split_once("choose from "));
    Ok(names.context("forecached lists no policies")?.1.split(", ").map(str::to_owned).collect())
}

pub fn print_header(columns: &[&str]) {
    println!("| {} |\n|{}", columns.join(" | "), "---|".repeat(columns.len()));
}

pub fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}
