//! Hands new connections, jobs and the stop signal to a worker, and wakes it.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::Wake;

use mio::{Registry, Token};
use parking_lot::Mutex;

use super::Worker;
use super::connection::Connection;
use crate::server::net::Stream;

/// It runs between two steps.
pub type Job = Box<dyn FnOnce(&mut Worker<Stream>) + Send>;

pub struct Inbox {
    waker: mio::Waker,
    new_connections: Mutex<Vec<Connection<Stream>>>,
    jobs: Mutex<Vec<Job>>,
    is_closed: AtomicBool,
}

impl Inbox {
    pub const TOKEN: Token = Token(usize::MAX);

    pub fn new(registry: &Registry) -> io::Result<Arc<Self>> {
        let waker = mio::Waker::new(registry, Self::TOKEN)?;
        Ok(Arc::new(Self {
            waker,
            new_connections: Mutex::default(),
            jobs: Mutex::default(),
            is_closed: false.into(),
        }))
    }

    pub fn deliver(self: &Arc<Self>, connection: Connection<Stream>) {
        self.new_connections.lock().push(connection);
        self.wake_by_ref();
    }

    pub fn take(&self) -> Vec<Connection<Stream>> {
        std::mem::take(&mut self.new_connections.lock())
    }

    pub fn submit(self: &Arc<Self>, job: Job) {
        self.jobs.lock().push(job);
        self.wake_by_ref();
    }

    pub fn take_jobs(&self) -> Vec<Job> {
        std::mem::take(&mut self.jobs.lock())
    }

    /// Tells the worker to stop.
    pub fn close(self: &Arc<Self>) {
        self.is_closed.store(true, Relaxed);
        self.wake_by_ref();
    }

    pub fn is_closed(&self) -> bool {
        self.is_closed.load(Relaxed)
    }
}

impl Wake for Inbox {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.waker.wake().unwrap_or_else(|error| tracing::error!("cannot wake a worker: {error}"));
    }
}
