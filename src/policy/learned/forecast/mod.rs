//! `forecast`: evicts the item with the lowest predicted hit density (hits per byte per unit of time).
//!
//! Each access puts a key in a [`class`]. The [`learner`] estimates each class's hazard rate of reads by age,
//! and turns that into a table of hit [`density`]. A clock [`hand`] sweeps the slots for the lowest.
//!
//! Only what a client can refill is evicted early. [`families`] collects the evidence for that, and the
//! [`scorer`] holds all other items until [`lru_age`].

mod class;
mod clock;
mod density;
mod families;
mod ghosts;
mod hand;
mod hazards;
mod learner;
mod lru_age;
mod params;
mod record;
mod reporter;
mod scale;
mod scorer;
mod shard;
mod shift;
#[cfg(test)]
mod state_tests;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use crate::learn::Published;
use crate::policy::{Factory, Setup, Spec};
use clock::{Clock, SharedTime};
use families::FamilyTable;
use learner::ForecastLearner;
use params::ForecastParams;
use reporter::Reporter;
use shard::{Forecast, ShardConfig};

pub const SPEC: Spec = Spec::new("forecast", "least likely to earn a hit, by learned hazard curves", start)
    .with_params::<ForecastParams>()
    .keeping_state();

fn start(setup: &Setup) -> anyhow::Result<Factory> {
    start_at(setup, SharedTime::at(0))
}

fn start_at(setup: &Setup, time: Arc<SharedTime>) -> anyhow::Result<Factory> {
    let mut params: ForecastParams = setup.settings.tuning.get()?;
    params.sampled_keys = params.sampled_keys.min(setup.settings.max_tracked_keys.unwrap_or(usize::MAX));
    let config = ShardConfig { params, objective: setup.settings.objective, shards: setup.shards };

    let (families, published) = (Arc::<FamilyTable>::default(), Published::new());
    let learner =
        setup.runtime.start(ForecastLearner::new(params, Arc::clone(&families), Arc::clone(&published)))?;
    Ok(Box::new(move |shard| {
        let reporter = Reporter::new(&learner, shard, published.subscribe(), params);
        Box::new(Forecast::new(
            config,
            Clock::new(Arc::clone(&time), config.shards),
            Arc::clone(&families),
            reporter,
        ))
    }))
}
