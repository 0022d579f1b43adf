//! The shard's side of a policy whose learner judges each request: `hr-cache` and `caris`.
//!
//! A shard reports its requests, and keeps its items in LRU order. Those that the learner turns down
//! are evicted first. Without a verdict, it is LRU.

mod mailbox;
mod queues;
mod tickets;

use std::sync::Arc;

use super::{Factory, Setup};
use crate::learn::{Decisions, Learner};
pub use mailbox::{Extent, Mailbox};
use queues::Queues;

/// A request, as the learner is told of it.
#[derive(Clone, Copy)]
pub struct Access {
    pub hash: u64,
    pub size: u32,
    pub ticket: u32,
    /// A hit, or the write that fills a miss. Any other write is no evidence of reuse.
    pub is_read: bool,
    /// The item was not in the cache.
    #[cfg_attr(not(feature = "train"), allow(dead_code))]
    pub is_new: bool,
}

#[derive(Clone, Copy)]
pub struct Verdict {
    pub ticket: u32,
    pub is_averse: bool,
}

/// `decisions` counts new items, and the verdicts that came while they were of use.
pub fn start<L: Learner<Sample = Access>>(
    setup: &Setup,
    batch: usize,
    decisions: Option<Decisions>,
    learner: impl FnOnce(Vec<Arc<Mailbox>>) -> anyhow::Result<L>,
) -> anyhow::Result<Factory> {
    let mailboxes: Vec<Arc<Mailbox>> = (0..setup.shards).map(|_| Arc::default()).collect();
    let link = setup.runtime.start(learner(mailboxes.clone())?)?;
    Ok(Box::new(move |shard| {
        Box::new(Queues::new(
            link.feed(shard, batch),
            Arc::clone(&mailboxes[shard]),
            decisions.as_ref().map(Decisions::tally),
        ))
    }))
}
