//! HR-Cache (Torabi, Khazaei and Litoiu): boosted trees learn which requests the hazard-rate rule
//! would keep, and the others are evicted first. `docs/hr-cache.md` has the method.
//!
//! A shard keeps only the two queues. It reports each request to the learner, which owns the
//! histories and the model, and answers with verdicts.

mod hazard;
mod history;
mod labels;
mod learner;
mod model;
#[cfg(test)]
mod tests;
mod window;

use super::verdicts::{self, Access};
use super::{Factory, Setup};
use learner::Judge;

pub fn start(setup: &Setup) -> anyhow::Result<Factory> {
    let tuning = setup.settings.tuning.hr_cache.clone();
    tuning.check()?;
    verdicts::start(setup, tuning.batch, None, |mailboxes| Ok(Judge::new(tuning, mailboxes)))
}
