//! The active eviction policy and its learner.

use std::path::PathBuf;

use crate::config::Config;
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

pub(super) fn warn_of_ignored_patterns(config: &Config, policy: &Spec) {
    for (flag, patterns) in [("--keep", &config.flags.keep), ("--refillable", &config.flags.refillable)] {
        if !patterns.is_empty() && !policy.obeys_key_patterns {
            tracing::warn!("{flag} has no effect with the policy {}: only forecast honours it", policy.name);
        }
    }
}

pub struct ActivePolicy {
    pub policy: &'static Spec,
    pub learner: Runtime,
    config: PolicyConfig,
}

impl ActivePolicy {
    pub fn start(config: &Config, shards: usize, learner: Runtime) -> anyhow::Result<(Self, Factory)> {
        let policy = policy::find(&config.flags.policy)?;
        warn_of_ignored_patterns(config, policy);
        if config.flags.model.is_some() && !policy.reads_model {
            tracing::warn!(
                "--model has no effect with the policy {}: it is read by {}",
                policy.name,
                policy::model_readers()
            );
        }
        let factory =
            (policy.start)(&Setup { settings: &config.policy_settings(), shards, runtime: &learner })?;
        Ok((Self { policy, learner, config: PolicyConfig::of(config) }, factory))
    }

    /// Whether `config` selects this policy with the same settings.
    pub(super) fn matches(&self, config: &Config) -> bool {
        self.config == PolicyConfig::of(config)
    }

    /// Imports a model exported by the same policy, unless the configuration names a model file.
    pub(super) fn import_model(&self, policy: &str, model: &[u8]) {
        if policy == self.policy.name
            && self.config.model.is_none()
            && let Err(error) = self.learner.import_model(model)
        {
            tracing::warn!("{policy} starts untrained, since it cannot use its earlier model: {error:#}");
        }
    }

    /// Empty if the learner does not respond.
    pub(super) fn export_model(&self) -> Vec<u8> {
        self.learner.export_model().unwrap_or_else(|error| {
            tracing::warn!("what was learned is lost: {error:#}");
            Vec::new()
        })
    }
}

#[cfg(all(test, feature = "train"))]
mod tests {
    use super::*;

    #[test]
    fn a_model_file_takes_precedence_over_a_saved_model() {
        let saved = include_bytes!("../../tests/files/version-1.onnx");
        // alps exports only a network that it has fine-tuned or restored.
        let is_restored = |flags: &[&str]| {
            let config = Config::load(&flags.iter().map(Into::into).collect::<Vec<_>>(), &[]).unwrap();
            let (active, _factory) = ActivePolicy::start(&config, 1, Runtime::inline()).unwrap();
            active.import_model("alps", saved);
            !active.learner.export_model().unwrap().is_empty()
        };
        assert!(is_restored(&["--policy=alps"]));
        assert!(!is_restored(&[
            "--policy=alps",
            concat!("--model=", env!("CARGO_MANIFEST_DIR"), "/models/alps.onnx")
        ]));
    }
}
