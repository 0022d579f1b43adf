//! Runs the server's policies over traces.

mod amount;
mod belady;
mod case;
mod curves;
mod workload;

use std::num::NonZeroUsize;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use indicatif::ProgressBar;

use crate::family::RetentionRules;
use crate::policy::Settings;
use crate::trace::{SizeRange, Source};
use belady::Bound;
use case::Case;
use workload::Workload;

pub use amount::Amount;
pub use case::{Outcome, SimPolicy};
pub use curves::curves;

/// Every trace is run with every size and every policy.
pub struct Plan {
    pub sources: Vec<Source>,
    pub sizes: Vec<Amount>,
    pub contenders: Vec<SimPolicy>,
    /// Each trace is also run with the bound that suits it.
    pub adds_bound: bool,
    pub settings: Settings,
    /// Requests that are played but not counted.
    pub warmup: Option<Amount>,
    /// For the items of an unsized trace.
    pub item_size: Option<SizeRange>,
    pub charge_metadata: bool,
    /// A flash tier, beside each size.
    pub flash_size: Option<Amount>,
    pub rules: RetentionRules,
    pub jobs: NonZeroUsize,
}

impl Plan {
    fn contenders_on(&self, workload: &Workload) -> Vec<SimPolicy> {
        // Plain Belady ignores sizes, so a policy that weighs them can have more hits.
        let weighs_sizes = workload.is_sized && self.settings.objective.is_per_byte();
        let bound = SimPolicy::Bound(if weighs_sizes { Bound::BeladySize } else { Bound::Belady });
        let is_added = self.adds_bound && self.contenders.iter().all(|named| named.name() != bound.name());
        self.contenders.iter().copied().chain(is_added.then_some(bound)).collect()
    }
}

/// Validates every trace before any case starts, so that a bad one fails early.
pub fn run(plan: &Plan, progress: &ProgressBar) -> anyhow::Result<Vec<Outcome>> {
    let spare = AtomicUsize::new(workload::MAX_KEPT);
    let workloads =
        in_parallel(&plan.sources, plan.jobs, |source| Workload::scan(source, plan, &spare, progress))?;
    let mut cases = Vec::new();
    for workload in &workloads {
        let warmup = plan.warmup.map_or(Ok(0), |warmup| workload.warmup(warmup))?;
        let contenders = plan.contenders_on(workload);
        let flash_size = plan.flash_size.map(|size| workload.flash_size(size)).transpose()?;
        for &size in &plan.sizes {
            let size = workload.cache_size(size)?;
            cases.extend(contenders.iter().map(|&contender| Case {
                workload,
                contender,
                size,
                flash_size,
                warmup,
            }));
        }
    }
    progress.reset();
    progress.set_length(cases.iter().map(|case| case.workload.requests).sum());
    in_parallel(&cases, plan.jobs, |case| case.run(plan, progress))
}

/// Maps `inputs` in order. After an error, no more work is started.
fn in_parallel<I: Sync, O: Send>(
    inputs: &[I],
    jobs: NonZeroUsize,
    work: impl Fn(&I) -> anyhow::Result<O> + Sync,
) -> anyhow::Result<Vec<O>> {
    let (next, failed) = (AtomicUsize::new(0), AtomicBool::new(false));
    let take_one = || {
        let index = next.fetch_add(1, Relaxed);
        let output = work(inputs.get(index).filter(|_| !failed.load(Relaxed))?);
        failed.fetch_or(output.is_err(), Relaxed);
        Some((index, output))
    };
    let mut outputs: Vec<_> = std::thread::scope(|scope| {
        let workers: Vec<_> = (0..jobs.get().min(inputs.len()))
            .map(|_| scope.spawn(|| std::iter::from_fn(take_one).collect::<Vec<_>>()))
            .collect();
        let finished = workers.into_iter().map(|worker| worker.join());
        finished
            .flat_map(|outputs| outputs.unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .collect()
    });
    outputs.sort_by_key(|(index, _)| *index);
    outputs.into_iter().map(|(_, output)| output).collect()
}
