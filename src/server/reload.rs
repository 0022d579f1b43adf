//! Applies the settings that can change while the server runs.

use std::sync::Arc;

use super::Server;
use super::eviction::warn_of_ignored_patterns;
use super::process::cgroup;
use crate::config::{Config, Flags};
use crate::family::{KeyPatterns, RetentionRules};

impl Server {
    /// Applies what differs from `applied`, and records it there. So a `cache_memlimit` lasts until `memory-limit`
    /// itself changes. After an error nothing has changed.
    pub fn reload(&self, applied: &mut Flags, config: &Config) -> anyhow::Result<()> {
        let new = &config.flags;
        let (rules, plain_keys) =
            (RetentionRules::new(&new.keep, &new.refillable)?, KeyPatterns::new(&new.no_compress)?);
        let keeps_policy = self.eviction.load().matches(config);
        self.change_policy(config)?;
        if update("keep", &mut applied.keep, &new.keep)
            | update("refillable", &mut applied.refillable, &new.refillable)
        {
            self.store.set_retention_rules(&rules);
            if keeps_policy {
                warn_of_ignored_patterns(config, self.eviction.load().policy);
            }
        }
        if update("no-compress", &mut applied.no_compress, &new.no_compress) && self.config.compresses() {
            self.store.compression.plain_keys.store(Arc::new(plain_keys));
        }
        if applied.cluster_nodes != new.cluster_nodes {
            self.cluster.set(&new.cluster_nodes)?;
            applied.cluster_nodes.clone_from(&new.cluster_nodes);
        }
        // It comes last, so that a lower limit finds the new patterns at work, and waits for them.
        if applied.memory_limit != new.memory_limit {
            match self.store.set_memory_limit(new.memory_limit) {
                Ok(()) => {
                    applied.memory_limit = new.memory_limit;
                    tracing::info!("memory-limit is now {} MiB", new.memory_limit >> 20);
                    cgroup::warn_if_too_small(config);
                }
                Err(min) => tracing::warn!(
                    "memory-limit is not applied: less than {} MiB needs a restart",
                    min.div_ceil(1 << 20)
                ),
            }
        }
        Ok(())
    }
}

/// Returns whether that is a change.
fn update(key: &str, applied: &mut Vec<String>, new: &[String]) -> bool {
    let has_changed = applied != new;
    if has_changed {
        *applied = new.into();
        tracing::info!("{key} is now {new:?}");
    }
    has_changed
}
