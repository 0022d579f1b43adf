//! The flash tier's tasks.

use std::sync::Arc;
use std::time::Duration;

use super::supervisor::{Supervisor, Task};
use crate::server::Server;
use crate::store::Wakeup;
use crate::store::flash::Writer;

/// Must follow any restore, which brings its own segments.
pub fn supervisors(server: &Server) -> anyhow::Result<Vec<Supervisor>> {
    let store = &server.store;
    let Some(flash) = &store.flash else { return Ok(Vec::new()) };
    let mut writer = Writer::new(flash, server.config.uncompressed_keys()?, store.clock.now())?;
    writer.decompress_restored(store);
    Ok(vec![Supervisor::new(server.health.add("flash-writer", false)).with(writer)])
}

impl Task for Writer {
    fn step(&mut self, Server { store, .. }: &Server) -> Duration {
        self.step(store, store.clock.now())
    }

    fn recover(&mut self) {
        self.recover();
    }

    fn wakeup(&self) -> Option<Arc<Wakeup>> {
        Some(self.wakeup())
    }
}
