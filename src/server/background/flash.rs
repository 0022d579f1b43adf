//! The flash tier's tasks.

use std::sync::Arc;
use std::time::Duration;

use super::supervisor::{ENDED_PAUSE, Supervisor, Task};
use crate::server::Server;
use crate::store::Wakeup;
use crate::store::flash::{Decompressor, FlashTasks, Reclaimer, Writer};

/// Must follow any restore, which brings its own segments.
pub fn supervisors(server: &Server) -> anyhow::Result<Vec<Supervisor>> {
    let store = &server.store;
    let Some(flash) = &store.flash else { return Ok(Vec::new()) };
    let mut tasks = FlashTasks::new(store, flash, store.clock.now())?;
    tasks.decompress_restored(store);
    let mut supervisors = one_each(server, "flash-writer", tasks.writers);
    let mut reclaimers = one_each(server, "flash-reclaimer", tasks.reclaimers).into_iter();
    supervisors.extend(reclaimers.next().map(|first| first.with(tasks.decompressor)));
    supervisors.extend(reclaimers);
    Ok(supervisors)
}

/// The first has the bare name, and the others a number after it.
fn one_each(server: &Server, name: &str, tasks: Vec<impl Task + 'static>) -> Vec<Supervisor> {
    let supervise = |(number, task)| {
        let name = if number == 0 { name.into() } else { format!("{name}-{number}") };
        Supervisor::new(server.health.add(&name, false)).with(task)
    };
    tasks.into_iter().enumerate().map(supervise).collect()
}

impl Task for Writer {
    fn step(&mut self, Server { store, .. }: &Server) -> Duration {
        self.step(store, store.clock.now())
    }

    fn wakeup(&self) -> Option<Arc<Wakeup>> {
        Some(self.wakeup())
    }
}

impl Task for Reclaimer {
    fn step(&mut self, Server { store, .. }: &Server) -> Duration {
        self.step(store, store.clock.now())
    }

    fn wakeup(&self) -> Option<Arc<Wakeup>> {
        Some(Arc::clone(&self.wakeup))
    }
}

impl Task for Option<Decompressor> {
    fn step(&mut self, server: &Server) -> Duration {
        Decompressor::step(self, &server.store).unwrap_or(ENDED_PAUSE)
    }
}
