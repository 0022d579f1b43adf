//! The server's background tasks, and which share a thread.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::supervisor::{Supervisor, Task};
use crate::learn::cpu_time;
use crate::server::Server;
use crate::store::compress::Compressor;
use crate::store::flash::Writer;
use crate::store::{Maintenance, Wakeup};

const SHED_PERIOD: Duration = Duration::from_millis(100);

pub struct Supervisors {
    pub maintenance: Supervisor,
    pub compressor: Option<Supervisor>,
    pub flash_writer: Option<Supervisor>,
}

/// Must follow any restore, which brings its own dictionaries and segments.
pub fn supervisors(server: &Server, maintenance: Maintenance) -> anyhow::Result<Supervisors> {
    let (config, store) = (&server.config, &server.store);
    let supervisor = |name, is_vital| Supervisor::new(server.health.add(name, is_vital));
    let plain_keys = config.uncompressed_keys()?;
    let writer = store.flash.as_ref().map(|flash| Writer::new(flash, plain_keys.clone(), store.clock.now()));
    let mut writer = writer.transpose()?;
    if let Some(writer) = &mut writer {
        writer.decompress_restored(store);
    }
    Ok(Supervisors {
        maintenance: supervisor("maintenance", true).with(maintenance).with(shed_stalled),
        compressor: config.compresses().then(|| {
            let mut supervisor = supervisor("compressor", false).with(Compressor::new(plain_keys));
            supervisor.cpu_budget = Some(config.flags.compress_cpu);
            supervisor
        }),
        flash_writer: writer.map(|writer| supervisor("flash-writer", false).with(writer)),
    })
}

/// A flush or an expiry can also leave a connection as a value's last owner, with no worker running to notice.
fn shed_stalled(server: &Server) -> Duration {
    server.connections.shed_stalled();
    server.store.clock.until_next(SHED_PERIOD)
}

impl Task for Maintenance {
    fn step(&mut self, server: &Server) -> Duration {
        self.step(&server.store, server.store.clock.now(), server.eviction.load().learner.memory())
    }

    fn wakeup(&self) -> Option<Arc<Wakeup>> {
        Some(Arc::clone(&self.wakeup))
    }
}

impl Task for Compressor {
    fn step(&mut self, Server { store, .. }: &Server) -> Duration {
        let pause = self.step(store, store.clock.now());
        store.compression.cpu_nanos.store(cpu_time().as_nanos() as u64, Relaxed);
        pause
    }

    fn recover(&mut self) {
        self.reset();
    }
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
