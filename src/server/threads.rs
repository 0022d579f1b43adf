//! The workers and the maintenance thread.

use std::io;
use std::sync::Arc;
use std::thread::{Builder, JoinHandle};

use tokio::runtime::{Handle, Runtime};
use tokio_util::sync::CancellationToken;

use super::Server;
use crate::store::Maintenance;

/// Each thread has a runtime of its own, so a connection never moves between cores.
pub fn runtime() -> io::Result<Runtime> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()
}

pub struct Threads {
    pub(super) workers: Vec<Handle>,
    running: Vec<JoinHandle<()>>,
    stop: CancellationToken,
}

impl Threads {
    pub(super) fn start(server: &Arc<Server>, maintenance: Maintenance) -> io::Result<Self> {
        let mut threads = Self { workers: Vec::new(), running: Vec::new(), stop: CancellationToken::new() };
        for number in 0..server.config.flags.threads {
            let runtime = runtime()?;
            threads.workers.push(runtime.handle().clone());
            threads.spawn(format!("worker-{number}"), move |stop| runtime.block_on(stop.cancelled()))?;
        }
        let server = Arc::clone(server);
        threads.spawn("maintenance".into(), move |stop| {
            while !stop.is_cancelled() {
                // Values are also stranded by a flush or an expiry, when no connection is running.
                server.connections.keep_buffers_within_limit();
                if !maintenance.run(
                    &server.store,
                    server.store.clock.now(),
                    server.eviction.load().learner.memory(),
                ) {
                    maintenance.wait();
                }
            }
        })?;
        Ok(threads)
    }

    fn spawn(
        &mut self,
        name: String,
        run: impl FnOnce(CancellationToken) + Send + 'static,
    ) -> io::Result<()> {
        let stop = self.stop.clone();
        self.running.push(Builder::new().name(name).spawn(move || run(stop))?);
        Ok(())
    }

    /// Each worker finishes the batch it is answering, and closes its connections.
    pub fn stop(self) {
        self.stop.cancel();
        for thread in self.running {
            thread.join().ok();
        }
    }
}
