//! How a policy describes itself to the registry, and what it is given when it starts.

use std::path::PathBuf;

use super::{Params, Policy, Tuning};
use crate::learn::Runtime;

/// Creates the empty state of the shard with a given number: at the start, and after each flush.
pub type Factory = Box<dyn Fn(usize) -> Box<dyn Policy> + Send + Sync>;

type Start = fn(&Setup) -> anyhow::Result<Factory>;
type Normalize = fn(&mut Tuning) -> anyhow::Result<()>;

pub struct Spec {
    pub name: &'static str,
    pub summary: &'static str,
    /// Loads the policy's model and starts its learner, if it has them.
    pub start: Start,
    /// Too slow to run in the miss-ratio curve's miniature caches, which then use LRU.
    pub is_costly: bool,
    /// It evicts nothing earlier than LRU would, unless the client can refill it.
    pub keeps_state: bool,
    /// It honours `--keep` and `--refillable`.
    pub obeys_key_patterns: bool,
    /// It takes a model file.
    pub reads_model: bool,
    pub(super) normalize_params: Option<Normalize>,
}

impl Spec {
    pub const fn new(name: &'static str, summary: &'static str, start: Start) -> Self {
        Self {
            name,
            summary,
            start,
            is_costly: false,
            keeps_state: false,
            obeys_key_patterns: false,
            reads_model: false,
            normalize_params: None,
        }
    }

    /// The section of `P` must have the policy's name.
    pub const fn with_params<P: Params>(self) -> Self {
        Self { normalize_params: Some(Tuning::normalize::<P>), ..self }
    }

    #[cfg(feature = "onnx")]
    pub const fn reading_a_model(self) -> Self {
        Self { reads_model: true, ..self }
    }

    pub const fn keeping_state(self) -> Self {
        Self { keeps_state: true, ..self }
    }

    pub const fn obeying_key_patterns(self) -> Self {
        Self { obeys_key_patterns: true, ..self }
    }

    #[cfg(any(feature = "onnx", feature = "gbdt"))]
    pub const fn costly(self) -> Self {
        Self { is_costly: true, ..self }
    }
}

/// What a policy is given once, for all its shards.
pub struct Setup<'a> {
    pub settings: &'a Settings,
    pub shards: usize,
    pub runtime: &'a Runtime,
}

impl Setup<'_> {
    /// The factory of a policy whose shards share nothing. `new` gets a random seed for its shard.
    pub fn per_shard<P: Policy + 'static>(
        &self,
        new: impl Fn(u64) -> P + Send + Sync + 'static,
    ) -> anyhow::Result<Factory> {
        let seed = self.settings.seed;
        Ok(Box::new(move |shard| Box::new(new(seed ^ shard as u64))))
    }
}

#[derive(Clone, Debug, Default)]
pub struct Settings {
    /// A model file, for a policy that reads one.
    #[cfg_attr(not(feature = "onnx"), allow(dead_code))]
    pub model: Option<PathBuf>,
    pub objective: Objective,
    pub seed: u64,
    pub tuning: Tuning,
    /// Caps the keys that a learner tracks, in a miniature cache.
    pub max_tracked_keys: Option<usize>,
}

/// What a policy that weighs sizes should maximise.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Objective {
    /// The backend time that hits save. Only forecast learns it; other policies count hits
    #[default]
    Time,
    /// The number of hits
    Hits,
    /// The bytes that hits return
    Bytes,
}

impl Objective {
    /// Whether an item's value is divided by its size.
    #[inline(always)]
    pub fn is_per_byte(self) -> bool {
        self != Self::Bytes
    }
}
