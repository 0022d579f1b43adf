//! Warm restart: saves the cache to a file at shutdown, and restores it at startup.

use std::time::Instant;

use super::Server;
use crate::store::snapshot::{self, Learned, Loaded, MemoryFile};

impl Server {
    /// Must be called before any client is accepted.
    pub fn restore(&self, file: &MemoryFile) -> anyhow::Result<()> {
        let (eviction, started) = (self.eviction.load(), Instant::now());
        let load = |opened| snapshot::load(&self.store, self.store.clock.now(), eviction.policy.name, opened);
        if let Some(Loaded { learned, saved, restored }) = file.consume(load)? {
            eviction.inherit(&learned.policy, &learned.knowledge);
            tracing::info!(
                "restored {restored} of {saved} items from {} in {:.3} s",
                file.path().display(),
                started.elapsed().as_secs_f64()
            );
        }
        Ok(())
    }

    /// Must be called after the workers have stopped.
    pub fn save(&self, file: &MemoryFile) -> anyhow::Result<()> {
        let (eviction, started) = (self.eviction.load(), Instant::now());
        let learned = Learned { policy: eviction.policy.name.into(), knowledge: eviction.knowledge() };
        let items =
            file.write(|draft| snapshot::save(&self.store, self.store.clock.now(), learned, draft))?;
        tracing::info!(
            "saved {items} items to {} in {:.3} s",
            file.path().display(),
            started.elapsed().as_secs_f64()
        );
        Ok(())
    }
}
