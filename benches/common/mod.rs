//! What the benchmarks share.

pub mod server;

use std::process::Command;

use anyhow::{Context, Result};
use tempfile::NamedTempFile;

/// The program lists its policies when it is given an unknown one.
pub fn policy_names() -> Result<Vec<String>> {
    let message =
        String::from_utf8(Command::new(server::FORECACHED).args(["--policy", "?"]).output()?.stderr)?;
    let names = message.lines().find_map(|line| line.split_once("choose from "));
    Ok(names.context("forecached lists no policies")?.1.split(", ").map(str::to_owned).collect())
}

/// A file for a flash tier, on the disk that holds the build, and the option that names it.
pub fn flash_file(mebibytes: usize) -> Result<(NamedTempFile, String)> {
    let file = NamedTempFile::new_in(env!("CARGO_TARGET_TMPDIR"))?;
    let option = format!("ext_path={}:{mebibytes}m", file.path().display());
    Ok((file, option))
}

pub fn print_header(columns: &[&str]) {
    println!("| {} |\n|{}", columns.join(" | "), "---|".repeat(columns.len()));
}

pub fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}
