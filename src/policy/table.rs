//! The one table of policies. Help text, the config check and the shared tests all read it.

use anyhow::Context;

use super::arc::AdaptiveReplacement;
use super::gdsf::Gdsf;
use super::hyperbolic::Hyperbolic;
use super::lfu::Lfu;
use super::lirs::Lirs;
use super::queue::Queue;
use super::s3_fifo::S3Fifo;
use super::sieve::Sieve;
use super::sr_lru::SrLru;
use super::w_tinylfu::WTinyLfu;
use super::{Policy, Settings, cacheus};
use crate::learn::Runtime;

pub const DEFAULT_POLICY: &str = "forecast";

pub const POLICIES: &[Spec] = &[
    Spec {
        name: "forecast",
        summary: "least likely to earn a hit, by learned hazard curves",
        start: super::forecast::start,
    },
    Spec { name: "lru", summary: "least recently used", start: |_| plain(Queue::lru) },
    Spec { name: "fifo", summary: "first in, first out", start: |_| plain(Queue::fifo) },
    Spec { name: "lfu", summary: "least frequently used", start: |_| plain(Lfu::default) },
    Spec {
        name: "hyperbolic",
        summary: "fewest reads for its time in the cache",
        start: |setup| {
            let &Settings { seed, objective, .. } = setup.settings;
            Ok(Box::new(move |shard| Box::new(Hyperbolic::new(seed ^ shard as u64, objective))))
        },
    },
    Spec {
        name: "arc",
        summary: "adaptive balance of recency and frequency",
        start: |_| plain(AdaptiveReplacement::default),
    },
    Spec {
        name: "w-tinylfu",
        summary: "a small LRU window, then admission by frequency",
        start: |_| plain(WTinyLfu::default),
    },
    Spec {
        name: "s3-fifo",
        summary: "a small queue filters what enters the main one",
        start: |_| plain(S3Fifo::default),
    },
    Spec {
        name: "sieve",
        summary: "a hand evicts what was not hit since it passed",
        start: |_| plain(Sieve::default),
    },
    Spec {
        name: "gdsf",
        summary: "fewest reads for its size, with ageing",
        start: |setup| {
            let objective = setup.settings.objective;
            Ok(Box::new(move |_| Box::new(Gdsf::new(objective))))
        },
    },
    Spec { name: "lirs", summary: "longest gap between its last two reads", start: |_| plain(Lirs::default) },
    Spec { name: "sr-lru", summary: "LRU that resists scans", start: |_| plain(SrLru::default) },
    Spec { name: "cr-lfu", summary: "LFU that resists churn", start: |_| plain(Lfu::churn_resistant) },
    Spec { name: "lecar", summary: "LRU or LFU, weighted by regret", start: cacheus::start_lecar },
    Spec {
        name: "cacheus",
        summary: "SR-LRU or CR-LFU, weighted by regret at a self-tuning rate",
        start: |setup| cacheus::start::<SrLru>(setup, Lfu::churn_resistant),
    },
    Spec {
        name: "cacheus-arc",
        summary: "CACHEUS over ARC and LFU",
        start: |setup| cacheus::start::<AdaptiveReplacement>(setup, Lfu::default),
    },
    Spec {
        name: "cacheus-lirs",
        summary: "CACHEUS over LIRS and LFU",
        start: |setup| cacheus::start::<Lirs>(setup, Lfu::default),
    },
    #[cfg(feature = "onnx")]
    Spec {
        name: "alps",
        summary: "a network picks one of five policies for each frame",
        start: super::alps::start,
    },
    #[cfg(feature = "gbdt")]
    Spec {
        name: "hr-cache",
        summary: "boosted trees that learn the hazard-rate order",
        start: super::hr_cache::start,
    },
    #[cfg(feature = "train")]
    Spec {
        name: "raven",
        summary: "most likely to be read last, by a mixture density network",
        start: super::raven::start,
    },
    #[cfg(feature = "train")]
    Spec {
        name: "caris",
        summary: "first what a reinforcement learner would not admit",
        start: super::caris::start,
    },
];

pub struct Spec {
    pub name: &'static str,
    pub summary: &'static str,
    /// Loads the policy's model and starts its learner, if it has them.
    pub start: fn(&Setup) -> anyhow::Result<Factory>,
}

impl Spec {
    /// Whether it runs a model that is too dear to run in several simulated caches as well.
    pub fn is_costly(&self) -> bool {
        ["alps", "hr-cache", "raven", "caris"].contains(&self.name)
    }
}

/// What a policy is told once, for all its shards.
pub struct Setup<'a> {
    pub settings: &'a Settings,
    pub shards: usize,
    pub runtime: &'a Runtime,
}

/// Makes the empty state of the shard with a given number: at the start, and after each flush.
pub type Factory = Box<dyn Fn(usize) -> Box<dyn Policy> + Send + Sync>;

/// For a policy whose shards share nothing.
fn plain<P: Policy + 'static>(new: fn() -> P) -> anyhow::Result<Factory> {
    Ok(Box::new(move |_| Box::new(new())))
}

pub fn find(name: &str) -> anyhow::Result<&'static Spec> {
    POLICIES.iter().find(|spec| spec.name.eq_ignore_ascii_case(name.trim())).with_context(|| {
        let names: Vec<_> = POLICIES.iter().map(|spec| spec.name).collect();
        format!("unknown policy `{name}`: choose from {}", names.join(", "))
    })
}
