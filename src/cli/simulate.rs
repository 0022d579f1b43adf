//! `forecached simulate`

use std::num::NonZeroUsize;
use std::path::PathBuf;

use anyhow::{Context, ensure};
use clap::builder::{ArgPredicate, PathBufValueParser, TypedValueParser};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::policy_args::PolicyArgs;
use super::report::{Cell, Output, Row, cost_cells};
use crate::family::RetentionRules;
use crate::policy::{DEFAULT_POLICY, model_readers};
use crate::simulate::{self, Amount, Outcome, Plan, SimPolicy};
use crate::trace::{Reading, SizeRange};

const SIZES_OF_A_PLOT: [&str; 8] = ["0.2%", "0.5%", "1%", "2%", "5%", "10%", "20%", "50%"];

#[derive(clap::Args)]
pub struct Args {
    /// Files, `-` for standard input, or generators: zipf, uniform, scan, loop, phases, shift, mix, kv, costs,
    /// poisson-gaps, uniform-gaps and pareto-gaps, with
    /// parameters as in `zipf:keys=100000,requests=1000000,alpha=0.9`
    #[arg(value_name = "TRACE", required = true)]
    traces: Vec<String>,
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    #[arg(default_values = ["lru", DEFAULT_POLICY, "belady"], help = format!("From {}", SimPolicy::names()))]
    policy: Vec<SimPolicy>,
    /// Cache sizes: 2048 (items, or bytes if the trace has sizes), 64MiB, or 10% of the trace's unique bytes
    #[arg(long, value_name = "SIZE,...", value_delimiter = ',', default_value = "1%,10%")]
    #[arg(default_values_if("plot", ArgPredicate::IsPresent, SIZES_OF_A_PLOT))]
    size: Vec<Amount>,
    /// Add a flash tier of this size, and report its hits and the bytes written to it; --size is then the memory
    #[arg(long, value_name = "SIZE")]
    flash_size: Option<Amount>,

    /// Also draw miss ratio against size, with Belady's bound; without --size, at eight sizes from 0.2% to 50%
    #[arg(long, value_name = "FILE.svg", value_parser = PathBufValueParser::new().try_map(svg_path))]
    plot: Option<PathBuf>,
    /// How to print the results
    #[arg(long, value_enum, ignore_case = true, default_value_t = Output::Table)]
    output: Output,
    #[command(flatten)]
    reading: Reading,
    /// Requests to play before counting: a number, or a percentage of the trace
    #[arg(long, value_name = "REQUESTS")]
    warmup: Option<Amount>,
    /// Take the memory of the policy and its learner out of the cache size
    #[arg(long)]
    charge_metadata: bool,
    /// Give an unsized trace's items a size, such as 200, or a range, such as 32-1024; --size is then in bytes
    #[arg(long, value_name = "BYTES")]
    item_size: Option<SizeRange>,
    /// Keys that forecast evicts last, as in the server; may be repeated
    #[arg(long, value_name = "PATTERN")]
    keep: Vec<String>,
    /// Keys that forecast may evict early however they are written, as in the server; may be repeated
    #[arg(long, value_name = "PATTERN")]
    refillable: Vec<String>,

    /// Cases to run at once [default: one for each core]
    #[arg(long, value_name = "N")]
    jobs: Option<NonZeroUsize>,
    #[command(flatten)]
    policy_args: PolicyArgs,
}

/// Checked before the run, which may be long.
fn svg_path(path: PathBuf) -> anyhow::Result<PathBuf> {
    let is_svg = path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("svg"));
    ensure!(is_svg, "a plot is SVG, so end its name in .svg");
    let folder = path.with_file_name(".");
    ensure!(folder.is_dir(), "its folder does not exist");
    Ok(path)
}

pub fn run(mut args: Args) -> anyhow::Result<()> {
    ensure!(
        args.traces.iter().filter(|trace| *trace == "-").count() <= 1,
        "standard input can be named only once"
    );
    args.policy.dedup_by_key(|contender| contender.name());
    let settings = args.policy_args.settings()?;
    let reads_model =
        |contender: &SimPolicy| matches!(contender, SimPolicy::Policy(spec) if spec.reads_model);
    if settings.model.is_some() && !args.policy.iter().any(reads_model) {
        eprintln!(
            "forecached: warning: --model has no effect with these policies: it is read by {}",
            model_readers()
        );
    }
    let sources = args.traces.iter().map(|trace| args.reading.source(trace, settings.seed));
    let plan = Plan {
        sources: sources.collect::<anyhow::Result<_>>()?,
        sizes: args.size,
        contenders: args.policy,
        adds_bound: args.plot.is_some(),
        settings,
        warmup: args.warmup,
        item_size: args.item_size,
        charge_metadata: args.charge_metadata,
        flash_size: args.flash_size,
        rules: RetentionRules::new(&args.keep, &args.refillable)?,
        jobs: args.jobs.or(std::thread::available_parallelism().ok()).unwrap_or(NonZeroUsize::MIN),
    };
    let style = ProgressStyle::with_template("{spinner} {wide_bar} {percent:>3}%, {eta} left")?;
    let outcomes = simulate::run(
        &plan,
        &ProgressBar::no_length().with_style(style).with_finish(ProgressFinish::AndClear),
    )?;
    for Outcome { trace, contender, learner_failures, .. } in
        outcomes.iter().filter(|case| case.learner_failures > 0)
    {
        let policy = contender.name();
        eprintln!("forecached: warning: the learner of {policy} failed {learner_failures} times on {trace}");
    }
    let shows_costs = outcomes.iter().any(|outcome| outcome.has_costs);
    args.output.print_rows(&outcomes.iter().map(|outcome| row(outcome, shows_costs)).collect::<Vec<_>>())?;
    let Some(path) = args.plot else { return Ok(()) };
    let plot = simulate::curves(&outcomes, plan.settings.objective);
    std::fs::write(&path, plot.to_string()).with_context(|| format!("cannot write {}", path.display()))
}

fn row(outcome: &Outcome, shows_costs: bool) -> Row {
    let mut row = vec![
        ("trace", Cell::Text(outcome.trace.clone())),
        ("policy", Cell::Text(outcome.contender.name().into())),
        ("size", Cell::Count(outcome.size)),
        ("requests", Cell::Count(outcome.counts.requests)),
        ("miss_ratio", Cell::ratio(outcome.counts.miss_ratio())),
        ("byte_miss_ratio", Cell::ratio(outcome.counts.byte_miss_ratio())),
        ("ns_per_request", Cell::Decimal(outcome.ns_per_request, 1)),
        ("metadata_bytes", Cell::Count(outcome.metadata_bytes as u64)),
    ];
    if let Some((size, traffic)) = outcome.flash {
        row.extend([
            ("flash_size", Cell::Count(size)),
            ("flash_hits", Cell::Count(traffic.hits)),
            ("flash_written_bytes", Cell::Count(traffic.written_bytes)),
        ]);
    }
    if shows_costs {
        row.extend(cost_cells(outcome.has_costs.then_some(&outcome.counts)));
    }
    row
}
