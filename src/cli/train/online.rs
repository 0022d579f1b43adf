//! `forecached train raven` and `caris`: the policy learns as it would online, in a simulated cache.

use anyhow::ensure;

use super::{Common, MAX_READS, check_writable, load, progress_bar, write_model};
use crate::cli::report::print;
use crate::learn::Runtime;
use crate::policy::{self, Setup, SimCache};
use crate::simulate::Amount;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    common: Common,
    /// The size of the simulated cache, as for `simulate`
    #[arg(long, value_name = "SIZE", default_value = "10%")]
    size: Amount,
    /// Use only the first reads of each trace
    #[arg(long, value_name = "N", default_value_t = MAX_READS)]
    reads: usize,
    /// Passes over the traces
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..))]
    epochs: u16,
}

pub fn run(name: &str, args: &Args) -> anyhow::Result<()> {
    let (settings, spec) = (args.common.policy_args.settings()?, policy::find(name)?);
    check_writable(&args.common.out)?;
    let load =
        |text: &String| load(&args.common.reading.source(text, settings.seed)?, &[args.size], args.reads);
    let traces: Vec<_> = args.common.traces.iter().map(load).collect::<anyhow::Result<_>>()?;
    let reads: usize = traces.iter().map(|(reads, _)| reads.len()).sum();
    let progress = progress_bar("training", reads * usize::from(args.epochs))?;
    let (mut model, mut trainings, mut scores) = (Vec::new(), 0, String::new());
    for epoch in 0..args.epochs {
        for ((reads, sizes), trace) in traces.iter().zip(&args.common.traces) {
            let runtime = Runtime::inline();
            let factory = (spec.start)(&Setup { settings: &settings, shards: 1, runtime: &runtime })?;
            runtime.import_model(&model)?;
            let mut cache = SimCache::new(factory(0), sizes[0].max(1));
            progress.wrap_iter(reads.iter()).for_each(|&(hash, size)| _ = cache.request(hash, size));
            ensure!(runtime.counters().failures.get() == 0, "training diverged on {trace}");
            model = runtime.export_model()?;
            trainings += runtime.counters().runs.get();
            // Later passes have seen every request.
            if epoch == 0 {
                scores += &describe_scores(trace, &runtime);
            }
        }
    }
    drop(progress);
    ensure!(trainings > 0, "no trace is long enough for one training: give longer ones, or a smaller --size");
    write_model(&args.common.out, &model)?;
    print(&format!("Wrote {}, after {trainings} trainings.\n{scores}", args.common.out.display()))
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
