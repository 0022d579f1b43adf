//! The shard's side of a policy whose learner classifies each request: `hr-cache` and `caris`.
//!
//! A shard reports its requests and keeps its items in LRU order. Items predicted to be cache-averse are
//! evicted first. Without predictions it is LRU.

mod mailbox;
mod queues;
mod tickets;

use std::sync::Arc;

use crate::learn::{Decisions, Learner};
use crate::policy::{Factory, Setup};
pub use mailbox::{CacheSize, Mailbox};
use queues::Queues;

/// A request, as reported to the learner.
#[derive(Clone, Copy)]
pub struct Access {
    pub hash: u64,
    /// Zero unless the learner asks for it.
    #[cfg_attr(not(feature = "train"), allow(dead_code))]
    pub stable_hash: u64,
    pub size: u32,
    pub ticket: u32,
    /// A hit, or the write that fills a miss. Any other write is no evidence of reuse.
    pub is_read: bool,
    /// Anything but a hit.
    #[cfg_attr(not(feature = "train"), allow(dead_code))]
    pub is_write: bool,
}

#[derive(Clone, Copy)]
pub struct Prediction {
    pub ticket: u32,
    pub is_averse: bool,
}

/// `decisions` counts new items, and the predictions that arrived in time.
pub fn start<L: Learner<Sample = Access>>(
    setup: &Setup,
    batch: usize,
    decisions: Option<Decisions>,
    uses_stable_hash: bool,
    learner: impl FnOnce(Vec<Arc<Mailbox>>) -> anyhow::Result<L>,
) -> anyhow::Result<Factory> {
    let mailboxes: Vec<Arc<Mailbox>> = (0..setup.shards).map(|_| Arc::default()).collect();
    let link = setup.runtime.start(learner(mailboxes.clone())?)?;
    Ok(Box::new(move |shard| {
        Box::new(Queues::new(
            link.sample_buffer(shard, batch),
            Arc::clone(&mailboxes[shard]),
            decisions.as_ref().map(Decisions::local),
            uses_stable_hash,
        ))
    }))
}
