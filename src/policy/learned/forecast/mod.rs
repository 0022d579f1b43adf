//! `forecast`: evicts the item that is expected to save the backend the least time per byte.
//!
//! An item's value is its hit density, times the cost of a miss, over its size. Each access puts a key in a
//! [`class`]. The [`learner`] estimates each class's hazard rate of reads by age, and turns that into a table of
//! hit [`density`]. Costs are learned for [`groups`] of keys. A clock [`hand`] sweeps the slots for the lowest value.
//!
//! The [`scorer`] protects small groups until they expire, and whatever a client may be unable to refill until
//! [`lru_age`]. The rest may go earlier, but only in favour of an [`overdue`] item that is worth more, and only
//! while [`regret`] measures no loss against LRU.

#[cfg(test)]
mod application_tests;
mod class;
mod clock;
mod density;
mod ghosts;
mod groups;
mod hand;
mod hazards;
mod learner;
mod lru_age;
mod origin;
mod overdue;
mod params;
mod record;
mod regret;
mod reporter;
mod saved;
mod scale;
mod scorer;
mod shard;
#[cfg(test)]
mod state_tests;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use crate::learn::Published;
use crate::policy::{Factory, Setup, Spec};
use clock::{Clock, SharedTime};
use groups::{Groups, Registry};
use learner::ForecastLearner;
use params::ForecastParams;
use reporter::Reporter;
use shard::{Forecast, ShardConfig};

pub const SPEC: Spec =
    Spec::new("forecast", "least backend time saved per byte, by learned hit rates and costs", start)
        .with_params::<ForecastParams>()
        .keeping_state()
        .obeying_key_patterns();

fn start(setup: &Setup) -> anyhow::Result<Factory> {
    start_at(setup, SharedTime::at(0))
}

fn start_at(setup: &Setup, time: Arc<SharedTime>) -> anyhow::Result<Factory> {
    let mut params: ForecastParams = setup.settings.tuning.get()?;
    params.sampled_keys = params.sampled_keys.min(setup.settings.max_tracked_keys.unwrap_or(usize::MAX));
    let config = ShardConfig { params, objective: setup.settings.objective, shards: setup.shards };

    let (registry, published) = (Arc::<Registry>::default(), Published::new());
    let learner = setup.runtime.start(ForecastLearner::new(
        params,
        Groups::new(Arc::clone(&registry)),
        Arc::clone(&published),
    ))?;
    Ok(Box::new(move |shard| {
        let reporter = Reporter::new(&learner, shard, published.subscribe(), params);
        Box::new(Forecast::new(
            config,
            Clock::new(Arc::clone(&time), config.shards),
            Arc::clone(&registry),
            reporter,
        ))
    }))
}
