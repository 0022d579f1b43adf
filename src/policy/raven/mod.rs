//! Raven (Hu, Ramadan, Ye, Tian and Zhang, CoNEXT 2022): a network predicts the distribution of each
//! item's time to its next read, and the one most likely to come last is evicted.
//!
//! ```text
//! shard ── reads of sampled keys ─▶ Window ─▶ Training ─▶ Network
//!   ├───── a ballot of candidates ─▶ Election ◀─────────────┘
//!   └─◀─── a short queue of victims ───┘         (LRU while it is empty)
//! ```

mod election;
mod learner;
mod network;
mod shard;
#[cfg(test)]
mod tests;
mod training;
mod window;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use parking_lot::Mutex;

use super::history::History;
use super::{Factory, Setup, Slot};
use crate::learn::{Decisions, weights};
use learner::Augur;
use shard::Raven;

const NAME: &str = "raven";
const BATCH: usize = 64;
/// Victims that all shards together order ahead, to bridge the learner's pauses.
const MOST_AHEAD: usize = 256;

/// What the network is asked about.
#[derive(Clone, Copy)]
pub struct Subject {
    history: History,
    size: u32,
    /// In laps, since the last read.
    age: f32,
}

/// An item, for as long as it stays in its slot unread.
#[derive(Clone, Copy)]
pub struct Victim {
    slot: Slot,
    accessed: u32,
}

pub struct Ballot {
    number: u32,
    slots: Vec<Slot>,
    subjects: Vec<Subject>,
}

#[derive(Clone, Copy)]
pub struct Read {
    hash: u64,
    /// With this read in it.
    history: History,
    size: u32,
    /// What the shard holds when full.
    items: u32,
}

pub enum Sample {
    Read(Read),
    Deleted(u64),
    Ballot(Box<Ballot>),
}

/// Where the learner leaves one shard's victims.
#[derive(Default)]
pub struct Desk {
    has_model: AtomicBool,
    /// Each with its ballot's number.
    elected: Mutex<Vec<(u32, Victim)>>,
}

pub fn start(setup: &Setup) -> anyhow::Result<Factory> {
    let (tuning, seed, shards) = (setup.settings.tuning.raven, setup.settings.seed, setup.shards);
    tuning.check()?;
    let desks: Vec<Arc<Desk>> = (0..shards).map(|_| Arc::default()).collect();
    let mut learner = Augur::new(setup, desks.clone())?;
    weights::load_model(&mut learner, setup.settings.model.as_deref())?;
    let (link, decisions) = (setup.runtime.start(learner)?, Decisions::exported_by(setup.runtime)?);
    let most_ahead = if setup.runtime.is_inline() { 1 } else { (MOST_AHEAD / shards).max(16) };
    Ok(Box::new(move |shard| {
        let plan = shard::Plan { tuning, shards, most_ahead, seed: seed ^ shard as u64 };
        Box::new(Raven::new(plan, link.feed(shard, BATCH), Arc::clone(&desks[shard]), decisions.tally()))
    }))
}
