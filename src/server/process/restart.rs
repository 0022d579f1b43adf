//! Warm restart: saves the cache to a file at shutdown, and restores it at startup.

use std::time::Instant;

use crate::server::Server;
use crate::store::flash::SavedFlash;
use crate::store::snapshot::{self, LoadOptions, Loaded, MemoryFile, SaveOptions, SavedModel};

/// Must be called before any client is accepted.
pub fn restore(server: &Server, file: &MemoryFile) -> anyhow::Result<()> {
    let (eviction, started) = (server.eviction.load(), Instant::now());
    let (policy, threads) = (eviction.policy.name, server.config.flags.threads);
    let options = LoadOptions { policy, threads };
    let load = |opened| snapshot::load(&server.store, server.store.clock.now(), options, opened);
    if let Some(Loaded { learned, saved, restored }) = file.consume(load)? {
        eviction.import_model(&learned.policy, &learned.model);
        tracing::info!(
            "restored {restored} of {saved} items from {} in {:.3} s",
            file.path().display(),
            started.elapsed().as_secs_f64()
        );
    }
    Ok(())
}

/// Must be called after the workers have stopped.
pub fn save(server: &Server, file: &MemoryFile, flash: Option<SavedFlash>) -> anyhow::Result<()> {
    let (eviction, started) = (server.eviction.load(), Instant::now());
    // Locked huge pages cannot be freed as the file grows.
    nix::sys::mman::munlockall().ok();
    let learned = SavedModel { policy: eviction.policy.name.into(), model: eviction.export_model() };
    let options =
        SaveOptions { learned, flash, frees_early: file.is_in_ram(), threads: server.config.flags.threads };
    let items =
        file.write(|writer| snapshot::save(&server.store, server.store.clock.now(), options, writer))?;
    tracing::info!(
        "saved {items} items to {} in {:.3} s",
        file.path().display(),
        started.elapsed().as_secs_f64()
    );
    Ok(())
}
