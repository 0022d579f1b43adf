//! The tasks of compression, on as many threads as its CPU budget needs.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::supervisor::{Supervisor, Task};
use crate::learn::cpu_time;
use crate::server::Server;
use crate::store::Store;
use crate::store::compress::{Compressor, HotItems};

/// Must follow any restore, which brings its own dictionaries.
pub fn supervisors(server: &Server, host_cores: usize) -> Vec<Supervisor> {
    let (store, cores) = (&server.store, server.config.compress_cpu());
    if !server.config.compresses() {
        return Vec::new();
    }
    // More threads than cores would only take turns from the workers.
    if server.config.flags.compress_cpu.is_some() && cores > host_cores as f64 {
        tracing::warn!("compress-cpu is {cores}, but there are only {host_cores} cores");
    }
    let cores = cores.min(host_cores as f64);
    let count = cores.ceil() as usize;
    let supervisor = |number: usize| {
        let name = if number == 0 { "compressor".into() } else { format!("compressor-{number}") };
        let mut supervisor =
            Supervisor::new(server.health.add(&name, false)).with(Compressor::new(store, number, count));
        supervisor.cpu_budget = Some(cores / count as f64);
        if number == 0 { supervisor.with(HotItems::new(store)) } else { supervisor }
    };
    (0..count).map(supervisor).collect()
}

fn counting_cpu_time(store: &Store, step: impl FnOnce() -> Duration) -> Duration {
    let (before, pause) = (cpu_time(), step());
    store.compression.cpu_nanos.fetch_add(cpu_time().saturating_sub(before).as_nanos() as u64, Relaxed);
    pause
}

impl Task for Compressor {
    fn step(&mut self, Server { store, .. }: &Server) -> Duration {
        counting_cpu_time(store, || self.step(store, store.clock.now()))
    }

    fn recover(&mut self, _: &Server) {
        self.reset();
    }
}

impl Task for HotItems {
    fn step(&mut self, Server { store, .. }: &Server) -> Duration {
        counting_cpu_time(store, || self.step(store, store.clock.now()))
    }
}
