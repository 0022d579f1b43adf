//! Waits for a worker's sockets, its reads from flash and its inbox, and steps it.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::task::Waker;

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};

use super::{Inbox, MAX_ROUND_CONNECTIONS, Worker};
use crate::server::Server;
use crate::server::background::Health;
use crate::server::net::{Stream, Uring};
use crate::store::flash::reader::{SystemEngine, ThreadPool};

/// Its events name no connection. They only end the wait.
const FLASH_TOKEN: Token = Token(usize::MAX - 1);

pub struct EventLoop {
    poll: Poll,
    pub inbox: Arc<Inbox>,
}

impl EventLoop {
    pub fn new() -> io::Result<Self> {
        let poll = Poll::new()?;
        Ok(Self { inbox: Inbox::new(poll.registry())?, poll })
    }

    /// Runs until the inbox is closed.
    pub fn run(mut self, server: Arc<Server>, read_threads: Arc<[ThreadPool]>, health: &Health) {
        let (mut worker, mut events) =
            (self.new_worker(server, read_threads), Events::with_capacity(2 * MAX_ROUND_CONNECTIONS));
        while !self.inbox.is_closed() {
            let timeout = health.watch(|| worker.step());
            match self.poll.poll(&mut events, timeout) {
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                polled => polled.expect("a worker's own poll is valid"),
            }
            for event in &events {
                if event.token() != Inbox::TOKEN {
                    worker.table.on_event(event.token(), |stream| stream.on_event(event));
                    continue;
                }
                // A job sees every connection that was delivered before it.
                let jobs = self.inbox.take_jobs();
                for connection in self.inbox.take() {
                    let token = worker.table.add(connection);
                    worker.table.try_with(token, |connection| {
                        connection.stream.register(self.poll.registry(), token)
                    });
                }
                jobs.into_iter().for_each(|job| job(&mut worker));
            }
        }
    }

    /// A ring belongs to the thread that makes it.
    fn new_worker(&self, server: Arc<Server>, read_threads: Arc<[ThreadPool]>) -> Worker<Stream> {
        let waker = Waker::from(Arc::clone(&self.inbox));
        let (mut ring, mut engine) = (Uring::default(), SystemEngine::new(read_threads, waker.clone()));
        if !server.config.flags.no_io_uring {
            ring = Uring::new(MAX_ROUND_CONNECTIONS)
                .inspect_err(|error| tracing::debug!("no io_uring: {error}"))
                .unwrap_or_default();
            if server.store.flash.is_some() {
                engine.try_io_uring(|fd| {
                    self.poll.registry().register(&mut SourceFd(&fd), FLASH_TOKEN, Interest::READABLE)
                });
            }
        }
        Worker::new(server, waker, ring, Box::new(engine))
    }
}
