//! HR-Cache (Torabi, Khazaei and Litoiu): boosted trees learn which requests the hazard-rate rule
//! would keep, and the others are evicted first. `docs/policies/hr-cache.md` has the method.
//!
//! A shard keeps only the two queues. It reports each request to the learner, which owns the histories and
//! the model, and sends back predictions.

mod hazard;
mod history;
mod labels;
mod learner;
mod model;
mod params;
#[cfg(test)]
mod tests;
mod window;

use self::params::HrCacheParams;
use super::admission::{self, Access};
use crate::policy::{Factory, Setup, Spec};
use learner::HrCacheLearner;

pub const SPEC: Spec = Spec::new("hr-cache", "boosted trees that learn the hazard-rate order", start)
    .with_params::<HrCacheParams>()
    .costly();

fn start(setup: &Setup) -> anyhow::Result<Factory> {
    let params: HrCacheParams = setup.settings.tuning.get()?;
    admission::start(setup, params.batch, None, false, |mailboxes| Ok(HrCacheLearner::new(params, mailboxes)))
}
