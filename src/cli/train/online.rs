//! `forecached train raven` and `caris`: the policy learns as it would online, in a simulated cache.

use std::io::Write;
use std::path::PathBuf;

use anyhow::ensure;

use super::{MOST_READS, check_writable, load, progress_bar, write_model};
use crate::cli::policy_args::PolicyArgs;
use crate::learn::Runtime;
use crate::policy::{self, Driver, Setup};
use crate::simulate::Amount;
use crate::trace::{Format, Source};

#[derive(clap::Args)]
pub struct Args {
    /// Files, `-` for standard input, or generators, as for `simulate`
    #[arg(value_name = "TRACE", required = true)]
    traces: Vec<String>,
    /// Where to write the model, as safetensors
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// The size of the simulated cache, as for `simulate`
    #[arg(long, value_name = "SIZE", default_value = "10%")]
    size: Amount,
    /// Use only the first reads of each trace
    #[arg(long, value_name = "N", default_value_t = MOST_READS)]
    reads: usize,
    /// Passes over the traces
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..))]
    epochs: u16,
    /// The files' format [default: detected]
    #[arg(long, value_enum, ignore_case = true)]
    format: Option<Format>,
    #[command(flatten)]
    policy_args: PolicyArgs,
}

pub fn run(name: &str, args: &Args) -> anyhow::Result<()> {
    let (settings, spec) = (args.policy_args.settings()?, policy::find(name)?);
    check_writable(&args.out)?;
    let load =
        |text: &String| load(&Source::parse(text, args.format, settings.seed)?, &[args.size], args.reads);
    let traces: Vec<_> = args.traces.iter().map(load).collect::<anyhow::Result<_>>()?;
    let reads: usize = traces.iter().map(|(reads, _)| reads.len()).sum();
    let progress = progress_bar("training", reads * usize::from(args.epochs))?;
    let (mut model, mut trainings, mut scores) = (Vec::new(), 0, String::new());
    for epoch in 0..args.epochs {
        for ((reads, sizes), trace) in traces.iter().zip(&args.traces) {
            let runtime = Runtime::inline();
            let factory = (spec.start)(&Setup { settings: &settings, shards: 1, runtime: &runtime })?;
            runtime.recall(&model)?;
            let mut cache = Driver::new(factory(0), sizes[0].max(1));
            progress.wrap_iter(reads.iter()).for_each(|&(hash, size)| _ = cache.request(hash, size));
            ensure!(runtime.counters().failures.get() == 0, "training diverged on {trace}");
            model = runtime.knowledge()?;
            trainings += runtime.counters().runs.get();
            // Later passes have seen every request.
            if epoch == 0 {
                scores += &describe_scores(trace, &runtime);
            }
        }
    }
    drop(progress);
    ensure!(trainings > 0, "no trace is long enough for one training: give longer ones, or a smaller --size");
    write_model(&args.out, &model)?;
    Ok(write!(std::io::stdout(), "Wrote {}, after {trainings} trainings.\n{scores}", args.out.display())?)
}

/// A learner's gauges are its scores on what it was not trained on.
fn describe_scores(trace: &str, runtime: &Runtime) -> String {
    let families = runtime.registry().gather();
    let gauges =
        families.iter().filter(|family| family.get_field_type() == prometheus::proto::MetricType::GAUGE);
    let scores = gauges
        .map(|family| (family.help().trim_end_matches('.'), family.get_metric()[0].get_gauge().get_value()));
    scores
        .filter(|&(_, score)| score != 0.0)
        .map(|(meaning, score)| format!("{trace}: {meaning}: {score:.3}\n"))
        .collect()
}
