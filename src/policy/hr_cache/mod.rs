//! HR-Cache (Torabi, Khazaei and Litoiu): boosted trees learn which requests the hazard-rate rule
//! would keep, and the others are evicted first. `docs/hr-cache.md` has the method.
//!
//! A shard keeps only the two queues. It reports each request to the learner, which owns the
//! histories and the model, and answers with verdicts.

mod hazard;
mod history;
mod labels;
mod learner;
mod mailbox;
mod model;
mod queues;
#[cfg(test)]
mod tests;
mod tickets;
mod window;

use std::sync::Arc;

use super::{Factory, Setup};
use learner::Judge;
use mailbox::Mailbox;
use queues::Queues;

/// A request, as the learner is told of it.
#[derive(Clone, Copy)]
pub struct Access {
    hash: u64,
    size: u32,
    ticket: u32,
    /// A hit, or the write that fills a miss. Any other write is no evidence of reuse.
    is_read: bool,
}

pub fn start(setup: &Setup) -> anyhow::Result<Factory> {
    let tuning = setup.settings.tuning.hr_cache.clone();
    tuning.check()?;
    let batch = tuning.batch;
    let mailboxes: Vec<Arc<Mailbox>> = (0..setup.shards).map(|_| Arc::default()).collect();
    let link = setup.runtime.start(Judge::new(tuning, mailboxes.clone()))?;
    Ok(Box::new(move |shard| Box::new(Queues::new(link.feed(shard, batch), Arc::clone(&mailboxes[shard])))))
}
