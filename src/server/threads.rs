//! The workers, and the threads for maintenance, compression and flash.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, RecvTimeoutError, channel};
use std::thread::{Builder, JoinHandle, Thread};
use std::time::Duration;

use super::Server;
use super::worker::{Inbox, Worker};
use crate::learn::{CpuBudget, cpu_time};
use crate::store::Maintenance;
use crate::store::compress::Compressor;
use crate::store::flash::{SavedFlash, Writer};

/// How long a stop waits for the flash files to be synced.
const SEAL_TIMEOUT: Duration = Duration::from_secs(20);

#[derive(Default)]
pub struct Threads {
    pub(super) workers: Vec<Arc<Inbox>>,
    running: Vec<JoinHandle<()>>,
    /// It ends by sealing the flash files. It is not joined, since a device may hang.
    flash_writer: Option<(Thread, Receiver<SavedFlash>)>,
    is_stopping: Arc<AtomicBool>,
}

impl Threads {
    pub(super) fn start(server: &Arc<Server>, maintenance: Maintenance) -> io::Result<Self> {
        let mut threads = Self::default();
        for number in 0..server.config.flags.threads {
            let worker = Worker::new(server)?;
            threads.workers.push(Arc::clone(&worker.inbox));
            threads.spawn(format!("worker-{number}"), || worker.run())?;
        }

        let (server, is_stopping) = (Arc::clone(server), Arc::clone(&threads.is_stopping));
        threads.spawn("maintenance".into(), move || {
            while !is_stopping.load(Relaxed) {
                // A flush or an expiry can also leave a connection as a value's last owner, with no
                // worker running to notice.
                server.connections.shed_stalled();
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

    /// Must follow any restore, which brings its own dictionaries.
    pub fn start_compressor(&mut self, server: &Arc<Server>) -> anyhow::Result<()> {
        if !server.config.compresses() {
            return Ok(());
        }
        let mut compressor = Compressor::new(server.config.uncompressed_keys()?);
        let (server, is_stopping) = (Arc::clone(server), Arc::clone(&self.is_stopping));
        Ok(self.spawn("compressor".into(), move || {
            let (store, mut budget) =
                (&server.store, CpuBudget::for_this_thread(server.config.flags.compress_cpu));
            while !is_stopping.load(Relaxed) {
                let pause = compressor.step(store, store.clock.now());
                store.compression.cpu_nanos.store(cpu_time().as_nanos() as u64, Relaxed);
                std::thread::park_timeout(pause.max(budget.debt().unwrap_or_default()));
            }
        })?)
    }

    /// Must follow any restore, which brings its own segments.
    pub fn start_flash_writer(&mut self, server: &Arc<Server>) -> anyhow::Result<()> {
        let Some(flash) = server.store.flash.clone() else { return Ok(()) };
        let mut writer = Writer::new(&flash, server.config.uncompressed_keys()?, server.store.clock.now())?;
        let (server, is_stopping, (sender, sealed)) =
            (Arc::clone(server), Arc::clone(&self.is_stopping), channel());
        let thread = Builder::new().name("flash-writer".into()).spawn(move || {
            while !is_stopping.load(Relaxed) {
                if !writer.step(&server.store, server.store.clock.now()) {
                    writer.wait();
                }
            }
            if server.config.flags.memory_file.is_some() {
                sender.send(flash.seal()).ok();
            }
        })?;
        self.flash_writer = Some((thread.thread().clone(), sealed));
        Ok(())
    }

    fn spawn(&mut self, name: String, run: impl FnOnce() + Send + 'static) -> io::Result<()> {
        self.running.push(Builder::new().name(name).spawn(run)?);
        Ok(())
    }

    /// Each worker finishes its round, and closes its connections. Returns what a snapshot needs of the flash tier.
    pub fn stop(self) -> Option<SavedFlash> {
        self.is_stopping.store(true, Relaxed);
        self.workers.iter().for_each(Inbox::close);
        for thread in self.running {
            thread.thread().unpark();
            thread.join().ok();
        }
        let (writer, sealed) = self.flash_writer?;
        writer.unpark();
        let saved = sealed.recv_timeout(SEAL_TIMEOUT);
        if matches!(saved, Err(RecvTimeoutError::Timeout)) {
            tracing::error!("flash: a write has stalled, so the items there are not saved");
        }
        saved.ok()
    }
}
