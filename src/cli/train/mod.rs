//! `forecached train`

mod alps;
mod online;

use std::fs::Permissions;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use foldhash::HashMap;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::policy_args::PolicyArgs;
use crate::policy::learned::alps::train::Request;
use crate::simulate::Amount;
use crate::trace::{Operation, Reading, Source};

/// A trace is held in memory, so only this many of its reads are used.
const MAX_READS: usize = 50_000_000;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Train the network that picks an expert for each frame; with --model, train that one further
    Alps(alps::Args),
    /// Train the network that predicts when a key is next read; with --model, train that one further
    Raven(online::Args),
    /// Train the encoder, the affinity head and the agent; with --model, train those further
    Caris(online::Args),
}

#[derive(clap::Args)]
struct Common {
    /// Files, `-` for standard input, or generators, as for `simulate`
    #[arg(value_name = "TRACE", required = true)]
    traces: Vec<String>,
    /// Where to write the model
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    #[command(flatten)]
    reading: Reading,
    #[command(flatten)]
    policy_args: PolicyArgs,
}

pub fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Alps(args) => alps::run(args),
        Command::Raven(args) => online::run("raven", &args),
        Command::Caris(args) => online::run("caris", &args),
    }
}

fn check_writable(path: &Path) -> anyhow::Result<()> {
    temporary_beside(path).map(drop).with_context(|| format!("cannot write {}", path.display()))
}

fn write_model(path: &Path, model: &[u8]) -> anyhow::Result<()> {
    let write = || -> anyhow::Result<()> {
        let mut temporary = temporary_beside(path)?;
        temporary.write_all(model)?;
        Ok(temporary.persist(path).map(drop)?)
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}

/// A temporary file to be renamed to `path`, so that a failure leaves the old model intact.
fn temporary_beside(path: &Path) -> anyhow::Result<tempfile::NamedTempFile> {
    ensure!(!path.exists() || path.is_file(), "it is not a regular file");
    let folder = path.parent().context("it names no file")?;
    Ok(tempfile::Builder::new().permissions(Permissions::from_mode(0o666)).tempfile_in(folder)?)
}

fn progress_bar(stage: &'static str, steps: usize) -> anyhow::Result<ProgressBar> {
    let style = ProgressStyle::with_template("{msg} {wide_bar} {percent:>3}%, {eta} left")?;
    Ok(ProgressBar::new(steps as u64)
        .with_style(style)
        .with_message(stage)
        .with_finish(ProgressFinish::AndClear))
}

/// A trace's look-aside reads, and what each of `sizes` comes to for it.
fn load(source: &Source, sizes: &[Amount], max_reads: usize) -> anyhow::Result<(Vec<Request>, Vec<u64>)> {
    let trace = source.open()?;
    trace.report_columns();
    let has_unit = sizes.iter().any(|size| matches!(size, Amount::Bytes(_)));
    ensure!(
        trace.is_sized() || !has_unit,
        "{source} has no sizes, so --size is a count of items or a percentage"
    );
    let (mut reads, mut first_sizes) = (Vec::new(), HashMap::default());
    for request in trace {
        let request = request?;
        if reads.len() == MAX_READS {
            eprintln!("forecached: warning: using only the first {MAX_READS} reads of {source}");
        }
        if reads.len() == max_reads.min(MAX_READS) {
            break;
        }
        if request.operation == Operation::Read {
            reads.push((request.hash, request.size));
            first_sizes.entry(request.hash).or_insert(u64::from(request.size));
        }
    }
    let unique_bytes = first_sizes.values().sum();
    Ok((reads, sizes.iter().map(|size| size.of(unique_bytes)).collect()))
}
