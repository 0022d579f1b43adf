//! The server's background tasks, and which share a thread.

use std::sync::Arc;
use std::time::Duration;

use super::supervisor::{Supervisor, Task};
use crate::server::Server;
use crate::store::{Maintenance, Wakeup};

const SHED_PERIOD: Duration = Duration::from_millis(100);

pub struct Supervisors {
    pub maintenance: Supervisor,
    pub compressors: Vec<Supervisor>,
    pub flash: Vec<Supervisor>,
}

/// Must follow any restore, which brings its own dictionaries and segments.
pub fn supervisors(
    server: &Server,
    maintenance: Maintenance,
    host_cores: usize,
) -> anyhow::Result<Supervisors> {
    Ok(Supervisors {
        maintenance: Supervisor::new(server.health.add("maintenance", true))
            .with(maintenance)
            .with(shed_stalled)
            .with(collect_client_bytes)
            .with(reclassify)
            .with(|server: &Server| server.command_log.step()),
        compressors: super::compression::supervisors(server, host_cores),
        flash: super::flash::supervisors(server)?,
    })
}

/// A flush or an expiry can also leave a connection as a value's last owner, with no worker running to notice.
fn shed_stalled(server: &Server) -> Duration {
    server.connections.shed_stalled();
    server.store.clock.until_next(SHED_PERIOD)
}

fn collect_client_bytes(server: &Server) -> Duration {
    server.connections.collect_bytes(server.store.clock.now());
    server.store.clock.until_next(Duration::from_secs(1))
}

fn reclassify(server: &Server) -> Duration {
    server.store.reclassify_some()
}

impl Task for Maintenance {
    fn step(&mut self, server: &Server) -> Duration {
        let reserved = server.eviction.load().learner.memory() + server.warm_up.memory();
        self.step(&server.store, server.store.clock.now(), reserved)
    }

    fn wakeup(&self) -> Option<Arc<Wakeup>> {
        Some(Arc::clone(&self.wakeup))
    }
}
