//! The worker's event loop. It serves ready connections in rounds: read from all, process all, write to all.
//!
//! Batching lets the store prefetch across connections, and keeps kernel and user code from evicting each
//! other from the CPU caches on every request.

mod budget;
mod buffers;
mod connection;
mod flash;
mod inbox;
mod permit;
mod registry;
mod table;

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::task::Waker;
use std::time::{Duration, Instant};

use arrayvec::ArrayVec;
use mio::{Events, Poll, Token};

pub use connection::Connection;
pub use inbox::Inbox;
pub use permit::ConnectionPermit;
pub use registry::{ConnectionRegistry, Peer};

use super::Server;
use super::net::Uring;
use crate::memory::release_freed_heap;
use crate::store::Lookahead;
use buffers::{ReadBuffer, WriteBufferPool};
use flash::FlashWaiters;
use table::ConnectionTable;

/// The most connections in one round.
const MAX_ROUND_CONNECTIONS: usize = 32;

/// Other threads do not wake this one when they free memory for an upload, or log a line for a watcher.
const POLL_INTERVAL: Duration = Duration::from_millis(2);

type Round = ArrayVec<Token, MAX_ROUND_CONNECTIONS>;

pub struct Worker {
    server: Arc<Server>,
    poll: Poll,
    pub inbox: Arc<Inbox>,
    /// Wakes this worker through its inbox.
    waker: Waker,
    table: ConnectionTable,
    read_buffer: ReadBuffer,
    write_pool: WriteBufferPool,
    lookahead: Lookahead,
    ring: Uring,
    flash: Option<FlashWaiters>,
}

impl Worker {
    pub fn new(server: &Arc<Server>) -> io::Result<Self> {
        let poll = Poll::new()?;
        let inbox = Inbox::new(poll.registry())?;
        Ok(Self {
            server: Arc::clone(server),
            poll,
            waker: Arc::clone(&inbox).into(),
            inbox,
            table: ConnectionTable::default(),
            read_buffer: ReadBuffer::new(),
            write_pool: WriteBufferPool::default(),
            lookahead: Lookahead::default(),
            ring: Uring::default(),
            flash: None,
        })
    }

    /// Runs until the inbox is closed.
    pub fn run(mut self) {
        if !self.server.config.flags.no_io_uring {
            match Uring::new(MAX_ROUND_CONNECTIONS) {
                Ok(ring) => self.ring = ring,
                Err(error) => tracing::debug!("no io_uring: {error}"),
            }
        }
        self.flash = FlashWaiters::new(&self.server, self.poll.registry(), &self.waker);
        let mut events = Events::with_capacity(2 * MAX_ROUND_CONNECTIONS);
        while !self.inbox.is_closed() {
            let next_deadline = self.table.close_timed_out(|| self.server.store.clock.now());
            let retry = (self.table.retry_waiting() | self.table.poll_watchers()).then_some(POLL_INTERVAL);
            let flash = self.flash.as_mut().and_then(|flash| flash.poll(&self.server, &mut self.table));
            let timeout = if self.table.ready() > 0 {
                Some(Duration::ZERO)
            } else {
                [flash, retry, next_deadline].into_iter().flatten().min()
            };
            match self.poll.poll(&mut events, timeout) {
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                polled => polled.expect("a worker's own poll is valid"),
            }
            for event in &events {
                match event.token() {
                    Inbox::TOKEN => {
                        for connection in self.inbox.take() {
                            self.table.add(connection, self.poll.registry());
                        }
                    }
                    _ => self.table.on_event(event),
                }
            }
            self.shed_buffers();
            let mut turns = self.table.ready();
            while turns > 0 && !self.inbox.is_closed() {
                turns -= self.serve_round(turns);
                self.shed_buffers();
            }
        }
    }

    /// Sheds this worker's marked connections, and waits until every worker has done so.
    #[inline]
    fn shed_buffers(&mut self) {
        while self.server.connections.budget.is_shedding() && !self.inbox.is_closed() {
            let shed = self.table.shed();
            for &token in &shed {
                self.table.try_with(token, |connection| connection.shed(&self.waker));
            }
            if !shed.is_empty() {
                release_freed_heap();
            }
            std::thread::yield_now();
        }
    }

    /// Serves at most `turns` ready connections, and returns how many turns were used.
    fn serve_round(&mut self, turns: usize) -> usize {
        let (mut round, mut used) = (Round::new(), 0);
        self.read_buffer.clear();
        while used < turns.min(MAX_ROUND_CONNECTIONS)
            && !self.read_buffer.is_full()
            && !self.server.connections.budget.is_shedding()
        {
            let Some(token) = self.table.next_ready() else {
                used = turns;
                break;
            };
            used += 1;
            match self.table.try_with(token, |connection| {
                Ok((connection.receive(&mut self.read_buffer)?, connection.has_large_buffers()))
            }) {
                Some((true, has_large_buffers)) => {
                    round.push(token);
                    if has_large_buffers {
                        break;
                    }
                }
                _ => self.finish(token),
            }
        }
        self.process(&mut round);
        if round.len() > 1 && self.ring.is_open() {
            self.send_batched(&round);
        }
        for token in round {
            self.finish(token);
        }
        used
    }

    /// Executes each connection's requests. Leaves in `round` those whose replies are still unsent.
    fn process(&mut self, round: &mut Round) {
        let (mut starts, mut clock) = (self.prefetch(round).into_iter(), Instant::now());
        round.retain(|&mut token| {
            self.lookahead.seek(starts.next());
            let has_large_buffers = self.table.try_with(token, |connection| {
                connection.process(&self.read_buffer, &mut self.write_pool, &mut self.lookahead, &mut clock);
                if connection.is_uploading() && connection.receive_upload()? {
                    clock = Instant::now();
                    connection.process(
                        &self.read_buffer,
                        &mut self.write_pool,
                        &mut self.lookahead,
                        &mut clock,
                    );
                }
                Ok(connection.has_large_buffers())
            });
            if has_large_buffers == Some(true) {
                self.finish(token);
                clock = Instant::now();
            }
            has_large_buffers == Some(false)
        });
    }

    /// Queues the round's keys for prefetching. Returns each connection's start index in the lookahead,
    /// up to the first that was not queued in full.
    fn prefetch(&mut self, round: &Round) -> ArrayVec<usize, MAX_ROUND_CONNECTIONS> {
        let mut starts = ArrayVec::new();
        self.lookahead.clear();
        for &token in round {
            starts.push(self.lookahead.len());
            let prefetch =
                |connection: &mut Connection| Ok(connection.prefetch(&self.read_buffer, &mut self.lookahead));
            if self.table.try_with(token, prefetch) != Some(true) {
                break;
            }
        }
        starts
    }

    /// Sends plaintext replies with one io_uring call. Each connection then sends any remainder itself,
    /// which is also how it sees a write error.
    fn send_batched(&mut self, round: &Round) {
        let plain = round.iter().filter_map(|&token| Some((token, self.table.get(token)?.plain_replies()?)));
        let ((tokens, writes), mut sent): ((Round, ArrayVec<_, MAX_ROUND_CONNECTIONS>), _) =
            (plain.unzip(), [0; MAX_ROUND_CONNECTIONS]);
        self.ring.send(&writes, &mut sent);
        drop(writes);
        for (token, sent) in tokens.into_iter().zip(sent) {
            self.table.try_with(token, |connection| {
                connection.record_sent(sent);
                Ok(())
            });
        }
    }

    #[inline(always)]
    fn finish(&mut self, token: Token) {
        if let Some(flash) = &mut self.flash
            && self.table.get(token).is_some_and(Connection::waits_for_flash)
        {
            flash.add(token, &mut self.table);
        }
        let outcome = self.table.try_with(token, |connection| {
            connection.send()?;
            Ok((
                connection.end_round(&mut self.write_pool, &self.waker),
                connection.is_waiting(),
                connection.is_watching(),
            ))
        });
        match outcome {
            Some((true, ..)) => self.table.mark_ready(token),
            Some((_, true, _)) => self.table.mark_waiting(token),
            Some((.., true)) => self.table.mark_watching(token),
            _ => {}
        }
    }
}
