//! The server's background tasks, and which share a thread.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::supervisor::{Supervisor, Task};
use crate::learn::cpu_time;
use crate::server::Server;
use crate::store::compress::Compressor;
use crate::store::{Maintenance, Wakeup};

const SHED_PERIOD: Duration = Duration::from_millis(100);

pub struct Supervisors {
    pub maintenance: Supervisor,
    pub compressors: Vec<Supervisor>,
    pub flash: Vec<Supervisor>,
}

/// Must follow any restore, which brings its own dictionaries and segments.
pub fn supervisors(server: &Server, maintenance: Maintenance) -> anyhow::Result<Supervisors> {
    let (config, plain_keys) = (&server.config, server.config.uncompressed_keys()?);
    let supervisor = |name, is_vital| Supervisor::new(server.health.add(name, is_vital));
    let compressor = || {
        let mut supervisor = supervisor("compressor", false).with(Compressor::new(plain_keys));
        supervisor.cpu_budget = Some(config.flags.compress_cpu);
        supervisor
    };
    Ok(Supervisors {
        maintenance: supervisor("maintenance", true).with(maintenance).with(shed_stalled),
        compressors: config.compresses().then(compressor).into_iter().collect(),
        flash: super::flash::supervisors(server)?,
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
