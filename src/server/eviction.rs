//! The active eviction policy and its learner.

use std::path::PathBuf;
use std::sync::Arc;

use super::Server;
use crate::config::Config;
use crate::insight::Curve;
use crate::learn::Runtime;
use crate::policy::{self, Factory, Objective, Setup, Spec, Tuning};

/// The settings that a reload can change.
#[derive(PartialEq)]
struct PolicyConfig {
    policy: String,
    objective: Objective,
    model: Option<PathBuf>,
    tuning: Tuning,
    learner_cpu: f64,
}

impl PolicyConfig {
    fn of(Config { flags, tuning, .. }: &Config) -> Self {
        Self {
            policy: flags.policy.clone(),
            objective: flags.objective,
            model: flags.model.clone(),
            tuning: tuning.clone(),
            learner_cpu: flags.learner_cpu,
        }
    }
}

pub struct ActivePolicy {
    pub policy: &'static Spec,
    pub learner: Runtime,
    config: PolicyConfig,
}

impl ActivePolicy {
    pub fn start(config: &Config, shards: usize) -> anyhow::Result<(Self, Factory)> {
        let (policy, learner) =
            (policy::find(&config.flags.policy)?, Runtime::background(config.flags.learner_cpu));
        let factory =
            (policy.start)(&Setup { settings: &config.policy_settings(), shards, runtime: &learner })?;
        Ok((Self { policy, learner, config: PolicyConfig::of(config) }, factory))
    }

    /// Imports a model exported by the same policy, unless the configuration names a model file.
    pub(super) fn inherit(&self, policy: &str, knowledge: &[u8]) {
        if policy == self.policy.name
            && self.config.model.is_none()
            && let Err(error) = self.learner.recall(knowledge)
        {
            tracing::warn!("{policy} starts untrained, since it cannot use its earlier model: {error:#}");
        }
    }

    /// Empty if the learner does not respond.
    pub(super) fn knowledge(&self) -> Vec<u8> {
        self.learner
            .knowledge()
            .inspect_err(|error| tracing::warn!("what was learned is lost: {error:#}"))
            .unwrap_or_default()
    }
}

impl Server {
    /// Does nothing if the policy settings are unchanged. On error, the old policy stays active.
    pub fn change_policy(&self, config: &Config) -> anyhow::Result<()> {
        let old = self.eviction.load_full();
        if old.config == PolicyConfig::of(config) {
            return Ok(());
        }
        let (new, factory) = ActivePolicy::start(config, self.store.shards())?;
        if new.policy.name == old.policy.name {
            new.inherit(old.policy.name, &old.knowledge());
        }
        if let Some(insight) = &self.insight {
            let curve = Curve::new(new.policy, &config.policy_settings(), self.store.memory_limit() as u64)?;
            let current = &mut insight.findings().curve;
            let earlier = std::mem::replace(current, curve);
            current.succeed(earlier);
        }
        self.store.change_policy(factory);
        tracing::info!("the policy is now {}", new.policy.name);
        self.eviction.store(Arc::new(new));
        Ok(())
    }
}
