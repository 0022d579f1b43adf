//! `forecached simulate`

use std::num::NonZeroUsize;

use anyhow::ensure;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::policy_args::PolicyArgs;
use super::report::{Cell, Output, Row};
use crate::policy::DEFAULT_POLICY;
use crate::simulate::{self, Amount, Contender, Outcome, Plan};
use crate::trace::{Format, SizeRange, Source};

#[derive(clap::Args)]
pub struct Args {
    /// Files, `-` for standard input, or generators: zipf, uniform, scan, loop, phases and kv, with
    /// parameters as in `zipf:keys=100000,requests=1000000,alpha=0.9`
    #[arg(value_name = "TRACE", required = true)]
    traces: Vec<String>,
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    #[arg(default_values = ["lru", DEFAULT_POLICY, "belady"], help = format!("From {}", Contender::names()))]
    policy: Vec<Contender>,
    /// Cache sizes: 2048 (items, or bytes if the trace has sizes), 64MiB, or 10% of the trace's unique bytes
    #[arg(long, value_name = "SIZE,...", value_delimiter = ',', default_value = "1%,10%")]
    size: Vec<Amount>,
    /// How to print the results
    #[arg(long, value_enum, ignore_case = true, default_value_t = Output::Table)]
    output: Output,
    /// The files' format [default: detected]
    #[arg(long, value_enum, ignore_case = true)]
    format: Option<Format>,
    /// Requests to play before counting: a number, or a percentage of the trace
    #[arg(long, value_name = "REQUESTS")]
    warmup: Option<Amount>,
    /// Take the memory of the policy and its learner out of the cache size
    #[arg(long)]
    charge_metadata: bool,
    /// Give an unsized trace's items a size, such as 200, or a range, such as 32-1024; --size is then in bytes
    #[arg(long, value_name = "BYTES")]
    item_size: Option<SizeRange>,
    /// Cases to run at once [default: one for each core]
    #[arg(long, value_name = "N")]
    jobs: Option<NonZeroUsize>,
    #[command(flatten)]
    policy_args: PolicyArgs,
}

pub fn run(mut args: Args) -> anyhow::Result<()> {
    ensure!(
        args.traces.iter().filter(|trace| *trace == "-").count() <= 1,
        "standard input can be named only once"
    );
    args.policy.dedup_by_key(|contender| contender.name());
    let settings = args.policy_args.settings()?;
    let sources = args.traces.iter().map(|trace| Source::parse(trace, args.format, settings.seed));
    let plan = Plan {
        sources: sources.collect::<anyhow::Result<_>>()?,
        sizes: args.size,
        contenders: args.policy,
        settings,
        warmup: args.warmup,
        item_size: args.item_size,
        charge_metadata: args.charge_metadata,
        jobs: args.jobs.or(std::thread::available_parallelism().ok()).unwrap_or(NonZeroUsize::MIN),
    };
    let style = ProgressStyle::with_template("{spinner} {wide_bar} {percent:>3}%, {eta} left")?;
    let outcomes = simulate::run(
        &plan,
        &ProgressBar::no_length().with_style(style).with_finish(ProgressFinish::AndClear),
    )?;
    for Outcome { trace, policy, learner_failures, .. } in
        outcomes.iter().filter(|case| case.learner_failures > 0)
    {
        eprintln!("forecached: warning: the learner of {policy} failed {learner_failures} times on {trace}");
    }
    args.output.print_rows(&outcomes.into_iter().map(row).collect::<Vec<_>>())
}

fn row(outcome: Outcome) -> Row {
    vec![
        ("trace", Cell::Text(outcome.trace)),
        ("policy", Cell::Text(outcome.policy.into())),
        ("size", Cell::Count(outcome.size)),
        ("requests", Cell::Count(outcome.tally.requests)),
        ("miss_ratio", Cell::ratio(outcome.tally.miss_ratio())),
        ("byte_miss_ratio", Cell::ratio(outcome.tally.byte_miss_ratio())),
        ("ns_per_request", Cell::Decimal(outcome.ns_per_request, 1)),
        ("metadata_bytes", Cell::Count(outcome.metadata_bytes as u64)),
    ]
}
