//! `forecached train`

use std::fs::Permissions;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use foldhash::HashMap;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::policy_args::PolicyArgs;
use crate::policy::alps::{self, train::Request, train::Trainer};
use crate::simulate::Amount;
use crate::trace::{Format, Operation, Source};

/// A trace is held in memory, so only this many of its reads are used.
const MOST_READS: usize = 50_000_000;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Train the network that picks an expert for each frame; with --model, train that one further
    Alps(AlpsArgs),
}

#[derive(clap::Args)]
pub struct AlpsArgs {
    /// Files, `-` for standard input, or generators, as for `simulate`
    #[arg(value_name = "TRACE", required = true)]
    traces: Vec<String>,
    /// Where to write the model, as ONNX
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// A trace to validate on; may be repeated [default: the last fifth of each TRACE, left out of training]
    #[arg(long, value_name = "TRACE")]
    validate: Vec<String>,
    /// Cache sizes to label each trace at, as for `simulate`
    #[arg(
        long,
        value_name = "SIZE,...",
        value_delimiter = ',',
        default_value = "0.3%,0.6%,1.2%,2.5%,5%,8%,13%,20%"
    )]
    size: Vec<Amount>,
    /// Passes over the labelled frames
    #[arg(long, value_name = "N", default_value_t = 30, value_parser = clap::value_parser!(u16).range(1..))]
    epochs: u16,
    /// Units in each hidden layer of a new network
    #[arg(long, value_name = "N", default_value_t = 32, conflicts_with = "model")]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=4096))]
    width: u16,
    /// The files' format [default: detected]
    #[arg(long, value_enum, ignore_case = true)]
    format: Option<Format>,
    #[command(flatten)]
    policy_args: PolicyArgs,
}

pub fn run(Command::Alps(args): Command) -> anyhow::Result<()> {
    // Whatever can be refused is refused before the work starts.
    let settings = args.policy_args.settings()?;
    let tuning = alps::checked(&settings)?;
    let texts = args.traces.iter().chain(&args.validate);
    let sources: Vec<_> =
        texts.map(|text| Source::parse(text, args.format, settings.seed)).collect::<Result<_, _>>()?;
    let mut trainer = match &settings.model {
        Some(path) => Trainer::resume(path, settings.seed)?,
        None => Trainer::new(args.width.into(), settings.seed)?,
    };
    let cannot_write = || format!("cannot write {}", args.out.display());
    draft_beside(&args.out).with_context(cannot_write)?;

    let (mut training, mut validation) = (Vec::new(), Vec::new());
    let mut random = fastrand::Rng::with_seed(settings.seed);
    let progress = progress_bar("labelling", sources.len() * args.size.len())?;
    for (index, source) in sources.iter().enumerate() {
        let (requests, capacities) = load(source, &args.size)?;
        let (head, tail) = requests.split_at(match args.validate.len() {
            0 => requests.len() / 5 * 4,
            _ if index < args.traces.len() => requests.len(),
            _ => 0,
        });
        for capacity in capacities {
            training.extend(alps::train::label(head, capacity, tuning, random.u64(..)));
            validation.extend(alps::train::label(tail, capacity, tuning, random.u64(..)));
            progress.inc(1);
        }
    }
    drop(progress);

    let progress = progress_bar("training", args.epochs.into())?;
    trainer.fit(&training, args.epochs.into(), || progress.inc(1))?;
    drop(progress);
    let mut draft = draft_beside(&args.out).with_context(cannot_write)?;
    draft.write_all(&trainer.model_file()?).with_context(cannot_write)?;
    draft.persist(&args.out).with_context(cannot_write)?;

    let mut out = std::io::stdout().lock();
    writeln!(out, "Wrote {}, trained on {} frames.", args.out.display(), training.len())?;
    if validation.is_empty() {
        writeln!(out, "No frame was left to validate on: give longer traces, or --validate.")?;
    } else {
        writeln!(
            out,
            "On {} frames left out of training:\n\n{}",
            validation.len(),
            trainer.validate(&validation)?
        )?;
    }
    Ok(())
}

/// A file to be renamed to `path` once it is whole, so that a failure spares the model there.
fn draft_beside(path: &Path) -> anyhow::Result<tempfile::NamedTempFile> {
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
fn load(source: &Source, sizes: &[Amount]) -> anyhow::Result<(Vec<Request>, Vec<u64>)> {
    let trace = source.open()?;
    let has_unit = sizes.iter().any(|size| matches!(size, Amount::Bytes(_)));
    ensure!(
        trace.is_sized() || !has_unit,
        "{source} has no sizes, so --size is a count of items or a percentage"
    );
    let (mut reads, mut first_sizes) = (Vec::new(), HashMap::default());
    for request in trace {
        let request = request?;
        if reads.len() == MOST_READS {
            eprintln!("forecached: warning: using only the first {MOST_READS} reads of {source}");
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
