//! Starts and stops the threads of the workers and of the background tasks.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{Sender, TryRecvError, channel};
use std::thread::{Builder, JoinHandle};
use std::time::Duration;

use anyhow::Context;
use parking_lot::{ArcRwLockWriteGuard, RawRwLock, RwLock};

use super::background::{ExitOnPanic, Supervisor, supervisors};
use super::net::Stream;
use super::worker::{EventLoop, Inbox, Worker};
use super::{Server, warm_up};
use crate::family::KeyPatterns;
use crate::learn::CpuBudget;
use crate::store::flash::SavedFlash;
use crate::store::flash::reader::ThreadPool;
use crate::store::{Maintenance, manage_pages};

/// How long a stop waits for the flash files to be synced.
const SEAL_TIMEOUT: Duration = Duration::from_secs(20);

#[derive(Default)]
pub struct Threads {
    pub(super) workers: Vec<Arc<Inbox>>,
    running: Vec<JoinHandle<()>>,
    /// A stop does not wait long for these, since a device may hang.
    flash: Vec<JoinHandle<()>>,
    is_stopping: Arc<AtomicBool>,
    /// A task holds it for reading during each step, unless workers may be waiting for that task.
    steps: Arc<RwLock<()>>,
}

/// The tasks, and perhaps the workers, go on when this is dropped.
pub struct Paused {
    _tasks: ArcRwLockWriteGuard<RawRwLock, ()>,
    workers: Vec<Sender<()>>,
}

impl Paused {
    pub(super) fn resume_workers(&mut self) {
        self.workers.clear();
    }
}

impl Threads {
    /// Must follow any restore.
    pub fn start(server: &Arc<Server>, maintenance: Maintenance) -> anyhow::Result<Self> {
        let host_cores = std::thread::available_parallelism().map_or(1, usize::from);
        let (mut threads, tasks) = (Self::default(), supervisors(server, maintenance, host_cores)?);
        let start = || {
            threads.start_workers(server)?;
            let maintenance = tasks.maintenance.with(|server: &Server| manage_pages(&server.store));
            let sources = warm_up::supervisors(server, |number| {
                Arc::new(server.config.flags.warm_from[number].clone())
            });
            for supervisor in [maintenance].into_iter().chain(tasks.compressors) {
                threads.running.push(threads.spawn(server, supervisor, Arc::clone(&threads.steps))?);
            }
            for supervisor in sources {
                threads.running.push(threads.spawn(server, supervisor, Arc::default())?);
            }
            for supervisor in tasks.flash {
                threads.flash.push(threads.spawn(server, supervisor, Arc::clone(&threads.steps))?);
            }
            io::Result::Ok(threads)
        };
        start().context("cannot start a thread")
    }

    fn start_workers(&mut self, server: &Arc<Server>) -> io::Result<()> {
        let read_threads = ThreadPool::for_each_file(&server.config.flash_options());
        for number in 0..server.config.flags.threads {
            let (event_loop, health) =
                (EventLoop::new()?, server.health.add(&format!("worker-{number}"), true));
            let (server, read_threads) = (Arc::clone(server), Arc::clone(&read_threads));
            self.workers.push(Arc::clone(&event_loop.inbox));
            self.running.push(Builder::new().name(health.name.clone()).spawn(move || {
                let _vital = ExitOnPanic("a worker");
                event_loop.run(server, read_threads, &health);
            })?);
        }
        Ok(())
    }

    /// Its tasks never pause, and a stop does not wait for them.
    pub(super) fn spawn_detached(&self, server: &Arc<Server>, supervisor: Supervisor) -> io::Result<()> {
        self.spawn(server, supervisor, Arc::default()).map(drop)
    }

    fn spawn(
        &self,
        server: &Arc<Server>,
        mut supervisor: Supervisor,
        steps: Arc<RwLock<()>>,
    ) -> io::Result<JoinHandle<()>> {
        let (server, is_stopping) = (Arc::clone(server), Arc::clone(&self.is_stopping));
        Builder::new().name(supervisor.health.name.clone()).spawn(move || {
            let _vital = ExitOnPanic("a supervisor");
            let mut budget = supervisor.cpu_budget.map(CpuBudget::for_this_thread);
            while !is_stopping.load(Relaxed) {
                let pause = {
                    let _step = steps.read();
                    supervisor.step(&server)
                };
                let pause = pause.max(budget.as_mut().and_then(CpuBudget::debt).unwrap_or_default());
                if !pause.is_zero() {
                    std::thread::park_timeout(pause);
                }
            }
        })
    }

    pub(super) fn pause_tasks(&self, timeout: Duration) -> Option<Paused> {
        Some(Paused { _tasks: self.steps.try_write_arc_for(timeout)?, workers: Vec::new() })
    }

    /// Each worker runs `job` between two steps, and then stays paused.
    pub(super) fn pause_workers<T: Send + 'static>(
        &self,
        paused: &mut Paused,
        job: impl Fn(&mut Worker<Stream>) -> T + Clone + Send + 'static,
        timeout: Duration,
    ) -> anyhow::Result<Vec<T>> {
        let (sender, outcomes) = channel();
        for inbox in &self.workers {
            let ((resume, resumed), sender, job) = (channel(), sender.clone(), job.clone());
            paused.workers.push(resume);
            inbox.submit(Box::new(move |worker| {
                // One that comes too late must not run.
                if resumed.try_recv() == Err(TryRecvError::Empty) && sender.send(job(worker)).is_ok() {
                    resumed.recv().ok();
                }
            }));
        }
        self.workers
            .iter()
            .map(|_| outcomes.recv_timeout(timeout).context("a worker does not pause"))
            .collect()
    }

    /// They stop without another step, and without ending their connections.
    pub(super) fn dismiss_workers(&self) {
        self.workers.iter().for_each(Inbox::close);
    }

    /// Each worker finishes its step, and closes its connections. Returns what a snapshot needs of the flash tier.
    pub fn stop(self, server: &Server) -> Option<SavedFlash> {
        for pattern in server.store.scans.deleting().iter().flat_map(KeyPatterns::texts) {
            tracing::warn!(
                "delete_matching {pattern:?} has not ended: send it again if the items are restored"
            );
        }
        self.is_stopping.store(true, Relaxed);
        self.workers.iter().for_each(Inbox::close);
        self.running.into_iter().for_each(join);
        server.command_log.close();
        server.store.warm_up.close();
        let flash = server.store.flash.clone().filter(|_| server.config.flags.memory_file.is_some())?;
        let (writers, (sender, sealed)) = (self.flash, channel());
        let seal = move || {
            writers.into_iter().for_each(join);
            sender.send(flash.seal())
        };
        let saved = Builder::new().spawn(seal).ok().and_then(|_| sealed.recv_timeout(SEAL_TIMEOUT).ok());
        if saved.is_none() {
            tracing::error!("flash: a write has stalled, so the items there are not saved");
        }
        saved
    }
}

fn join(thread: JoinHandle<()>) {
    thread.thread().unpark();
    thread.join().ok();
}
