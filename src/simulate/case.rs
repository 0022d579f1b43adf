//! One policy, at one size, over one trace.

use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use indicatif::ProgressBar;

use super::Plan;
use super::belady::{Bound, NextAccesses};
use super::workload::Workload;
use crate::learn::{Runtime, cpu_time};
use crate::policy::{self, FlashTraffic, Setup, SimCache, Spec};
use crate::trace::HitCounts;

/// One of the server's policies, or a bound that knows the future.
#[derive(Clone, Copy)]
pub enum SimPolicy {
    Policy(&'static Spec),
    Bound(Bound),
}

impl SimPolicy {
    pub fn all() -> impl Iterator<Item = Self> {
        policy::POLICIES.iter().map(Self::Policy).chain([Bound::Belady, Bound::BeladySize].map(Self::Bound))
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Policy(spec) => spec.name,
            Self::Bound(Bound::Belady) => "belady",
            Self::Bound(Bound::BeladySize) => "belady-size",
        }
    }

    pub fn names() -> String {
        Self::all().map(Self::name).collect::<Vec<_>>().join(", ")
    }
}

impl FromStr for SimPolicy {
    type Err = anyhow::Error;

    fn from_str(name: &str) -> anyhow::Result<Self> {
        let found = Self::all().find(|contender| contender.name().eq_ignore_ascii_case(name.trim()));
        found.ok_or_else(|| anyhow!("unknown policy `{name}`: choose from {}", Self::names()))
    }
}

pub struct Case<'a> {
    pub workload: &'a Workload,
    pub contender: SimPolicy,
    pub size: u64,
    pub flash_size: Option<u64>,
    pub warmup: u64,
}

pub struct Outcome {
    pub trace: String,
    /// Tells apart traces of one name.
    pub source: String,
    pub is_sized: bool,
    pub has_costs: bool,
    pub contender: SimPolicy,
    pub size: u64,
    /// What came after the warm-up.
    pub counts: HitCounts,
    /// The size of the flash tier, and its traffic after the warm-up.
    pub flash: Option<(u64, FlashTraffic)>,
    pub ns_per_request: f64,
    /// The most that the policy and its learner took.
    pub metadata_bytes: usize,
    pub learner_failures: u64,
}

impl Case<'_> {
    pub fn run(&self, plan: &Plan, progress: &ProgressBar) -> anyhow::Result<Outcome> {
        let (name, runtime) = (self.contender.name(), Runtime::inline());
        let (policy, future) = match self.contender {
            SimPolicy::Policy(spec) => {
                let setup = Setup { settings: &plan.settings, shards: 1, runtime: &runtime };
                ((spec.start)(&setup).context(name)?(0), None)
            }
            SimPolicy::Bound(bound) => {
                let future = NextAccesses::of(self.workload)?;
                (future.policy(bound, plan.settings.seed), Some(future))
            }
        };
        let mut cache = SimCache::new(policy, self.size);
        if let Some(size) = self.flash_size {
            cache = cache.with_flash(size);
        }
        let (mut counts, mut played, mut spent, mut metadata_bytes) =
            (HitCounts::default(), 0, Duration::ZERO, 0);
        self.workload.for_each_chunk(|chunk| {
            let started = cpu_time();
            for request in chunk {
                if plan.charge_metadata {
                    cache.charge_metadata(runtime.memory());
                }
                if let Some(future) = &future {
                    future.move_to(played);
                }
                if played == self.warmup {
                    cache.take_flash_traffic();
                }
                let hit = request.play(&mut cache);
                if played >= self.warmup {
                    counts.count(request, hit);
                }
                played += 1;
            }
            spent += cpu_time().saturating_sub(started);
            metadata_bytes = metadata_bytes.max(cache.policy_memory() + runtime.memory());
            progress.inc(chunk.len() as u64);
        })?;
        let source = &self.workload.source;
        ensure!(played == self.workload.requests, "{source} changed while it was read");
        ensure!(counts.reads > 0, "{source} has no reads to count, so it has no miss ratio");
        Ok(Outcome {
            trace: source.name().to_owned(),
            source: source.to_string(),
            is_sized: self.workload.is_sized,
            has_costs: self.workload.has_costs,
            contender: self.contender,
            size: self.size,
            counts,
            flash: self.flash_size.zip(cache.take_flash_traffic()),
            ns_per_request: spent.as_nanos() as f64 / played as f64,
            metadata_bytes,
            learner_failures: runtime.counters().failures.get(),
        })
    }
}
