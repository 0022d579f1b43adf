//! Raven (Hu, Ramadan, Ye, Tian and Zhang, CoNEXT 2022): a network predicts the distribution of each
//! item's time to its next read, and the one most likely to come last is evicted.
//!
//! ```text
//! shard ── reads of sampled keys ─▶ Window ─▶ Training ─▶ Network
//!   ├───── CandidateBatch ─▶ VictimScorer ◀──────────────────┘
//!   └─◀─── VictimQueue ◀──────────┘          (LRU while it is empty)
//! ```

mod learner;
mod network;
mod params;
mod scorer;
mod shard;
#[cfg(test)]
mod tests;
mod training;
mod window;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use parking_lot::Mutex;

use self::params::RavenParams;
use super::history::History;
use crate::learn::{Decisions, weights};
use crate::policy::{Factory, Setup, Slot, Spec};
use learner::RavenLearner;
use shard::Raven;

pub const SPEC: Spec = Spec::new("raven", "most likely to be read last, by a mixture density network", start)
    .with_params::<RavenParams>()
    .reading_a_model()
    .costly();

const NAME: &str = "raven";
const BATCH: usize = 64;
/// Victims requested in advance over all shards, to cover the learner's pauses.
const MAX_AHEAD: usize = 256;

/// An eviction candidate's features.
#[derive(Clone, Copy)]
pub struct Candidate {
    history: History,
    size: u32,
    /// Periods since the last read.
    age: f32,
}

/// A chosen item. It is valid while it stays in its slot and is not read.
#[derive(Clone, Copy)]
pub struct Victim {
    slot: Slot,
    accessed: u32,
}

pub struct CandidateBatch {
    number: u32,
    slots: Vec<Slot>,
    candidates: Vec<Candidate>,
}

#[derive(Clone, Copy)]
pub struct Read {
    /// Otherwise it is a write, which ends the wait for a read.
    is_read: bool,
    /// In requests.
    now: u32,
    hash: u64,
    /// The history, including this read.
    history: History,
    size: u32,
    /// The shard's item count when full.
    items: u32,
}

pub enum Sample {
    Read(Read),
    Deleted(u64),
    CandidateBatch(Box<CandidateBatch>),
}

/// The victims that the learner has chosen for one shard.
#[derive(Default)]
pub struct VictimQueue {
    has_model: AtomicBool,
    /// Each with the number of its candidate batch.
    chosen: Mutex<Vec<(u32, Option<Victim>)>>,
}

fn start(setup: &Setup) -> anyhow::Result<Factory> {
    let (params, seed, shards) =
        (setup.settings.tuning.get::<RavenParams>()?, setup.settings.seed, setup.shards);

    let victim_queues: Vec<Arc<VictimQueue>> = (0..shards).map(|_| Arc::default()).collect();
    let mut learner = RavenLearner::new(setup, victim_queues.clone())?;
    weights::load_model(&mut learner, setup.settings.model.as_deref())?;
    let (link, decisions) = (setup.runtime.start(learner)?, Decisions::exported_by(setup.runtime)?);
    let max_ahead = if setup.runtime.is_inline() { 1 } else { (MAX_AHEAD / shards).max(16) };
    Ok(Box::new(move |shard| {
        let config = shard::ShardConfig { params, shards, max_ahead, seed: seed ^ shard as u64 };
        Box::new(Raven::new(
            config,
            link.sample_buffer(shard, BATCH),
            Arc::clone(&victim_queues[shard]),
            decisions.local(),
        ))
    }))
}
