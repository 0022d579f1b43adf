//! CARIS, the Cache Affinity-aware Reinforced Intelligent Strategy: an admission policy over LRU. An
//! encoder reads the sequence of requests, an affinity head filters out keys that will not return,
//! and an agent decides on the rest.
//!
//! ```text
//! requests ─▶ Token ─▶ Encoder ─▶ affinity ─▶ mask ─▶ actor ─▶ predictions
//!               └─ of sampled keys ─▶ replay ─▶ Episode, in a simulated cache ─▶ Training, with the critic
//! ```

mod encoder;
mod episode;
mod learner;
mod network;
mod params;
#[cfg(test)]
mod tests;
mod training;

use self::params::CarisParams;
use super::admission::{self, Access};
use super::history::{GAPS, History, size_feature};
use crate::learn::{Decisions, weights};
use crate::policy::{Factory, Setup, Spec};
use learner::CarisLearner;

pub const SPEC: Spec = Spec::new("caris", "first what a reinforcement learner would not admit", start)
    .with_params::<CarisParams>()
    .reading_a_model()
    .costly();

const NAME: &str = "caris";
const FEATURES: usize = 9;

/// One request.
#[derive(Clone, Copy, Default)]
pub struct Token {
    hash: u64,
    size: u32,
    is_read: bool,
    history: History,
}

impl Token {
    /// A short sequence seldom holds a key twice, so each token carries the key's own inter-arrival times.
    fn features(&self) -> [f32; FEATURES] {
        let (gaps, [mean, reads]) = (self.history.gap_features(), self.history.summary_features());
        let ([last, has_last], [before, has_before]) = (gaps[GAPS - 1], gaps[GAPS - 2]);
        [
            last,
            has_last,
            before,
            has_before,
            gaps[GAPS - 3][0],
            mean,
            reads,
            size_feature(self.size),
            self.is_read.into(),
        ]
    }
}

fn start(setup: &Setup) -> anyhow::Result<Factory> {
    let params: CarisParams = setup.settings.tuning.get()?;
    admission::start(
        setup,
        params.inference_window,
        Some(Decisions::exported_by(setup.runtime)?),
        true,
        |mailboxes| {
            let mut learner = CarisLearner::new(setup, mailboxes)?;
            weights::load_model(&mut learner, setup.settings.model.as_deref())?;
            Ok(learner)
        },
    )
}
