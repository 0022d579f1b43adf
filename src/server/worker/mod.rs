//! A worker serves its ready connections in rounds: read from all, process all, write to all.
//!
//! Batching lets the store prefetch across connections, and keeps kernel and user code from evicting each
//! other from the CPU caches on every request. [`EventLoop`] ties a worker to the system's sockets and files.

mod budget;
mod buffers;
mod connection;
mod event_loop;
mod inbox;
mod permit;
mod registry;
mod table;

use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use arrayvec::ArrayVec;
use mio::Token;

pub use connection::Connection;
pub use event_loop::EventLoop;
pub use inbox::Inbox;
pub use permit::ConnectionPermit;
pub use registry::{ConnectionRegistry, Peer};

use super::Server;
use super::net::{Transport, Uring};
use crate::memory::release_freed_heap;
use crate::store::Lookahead;
use crate::store::flash::reader::{FlashReader, IoEngine};
use crate::time;
use buffers::{ReadBuffer, WriteBufferPool};
use connection::Wait;
use table::ConnectionTable;

/// The most connections in one round.
const MAX_ROUND_CONNECTIONS: usize = 32;

/// How often a worker looks whether the others have shed their connections.
const SHED_INTERVAL: Duration = Duration::from_millis(1);

type Round = ArrayVec<Token, MAX_ROUND_CONNECTIONS>;

/// A token is used again after its connection closes, but an id is not.
type Requester = (Token, u64);

pub struct Worker<S> {
    server: Arc<Server>,
    waker: Waker,
    pub table: ConnectionTable<S>,
    read_buffer: ReadBuffer,
    write_pool: WriteBufferPool,
    lookahead: Lookahead,
    ring: Uring,
    reader: Option<FlashReader<Requester>>,
}

impl<S: Transport> Worker<S> {
    /// Other threads end its wait with `waker`. `engine` reads from flash, if there is any.
    pub fn new(server: Arc<Server>, waker: Waker, ring: Uring, engine: Box<dyn IoEngine>) -> Self {
        Self {
            reader: server.store.flash.clone().map(|flash| FlashReader::new(flash, engine)),
            server,
            waker,
            table: ConnectionTable::new(),
            read_buffer: ReadBuffer::new(),
            write_pool: WriteBufferPool::default(),
            lookahead: Lookahead::default(),
            ring,
        }
    }

    /// Gives each ready connection a turn. Returns how long it may then wait for an event or its waker.
    pub fn step(&mut self) -> Option<Duration> {
        let mut turns = self.table.ready();
        while self.shed_buffers() && turns > 0 {
            turns -= self.serve_round(turns);
        }
        let next_deadline = self.table.close_timed_out(|| self.server.store.clock.now());
        if self.server.connections.budget.is_shedding() {
            // No reads start either: a value that has been read is not counted until its connection's turn.
            return Some(SHED_INTERVAL);
        }
        if self.table.has_waiting(Wait::Source) {
            self.server.store.warm_up.wake_at_answers(&self.waker);
        }
        let timeouts = [self.table.poll_waiting(), self.poll_loads(), next_deadline];
        if self.table.ready() > 0 { Some(Duration::ZERO) } else { timeouts.into_iter().flatten().min() }
    }

    /// Returns whether no TLS connection is left.
    pub fn close_idle_tls(&mut self) -> bool {
        for token in self.table.find(|connection| connection.stream.plain().is_none() && connection.is_idle())
        {
            self.table.try_with(token, |_| Err::<(), _>(std::io::ErrorKind::UnexpectedEof.into()));
        }
        self.table.connections().all(|connection| connection.stream.plain().is_some())
    }

    /// Sheds this worker's marked connections. Returns whether every worker has done so.
    #[inline]
    fn shed_buffers(&mut self) -> bool {
        if !self.server.connections.budget.is_shedding() {
            return true;
        }
        let shed = self.table.find(|connection| connection.permit.peer.account.is_shed());
        for &token in &shed {
            if self.table.try_with(token, |connection| connection.shed(&self.waker)).is_some() {
                self.table.mark_ready(token);
            }
        }
        if !shed.is_empty() {
            release_freed_heap();
        }
        !self.server.connections.budget.is_shedding()
    }

    /// Starts reads from flash, and makes ready the connections whose reads have ended. Returns how soon to call
    /// it again.
    #[inline]
    fn poll_loads(&mut self) -> Option<Duration> {
        let (reader, table) = (self.reader.as_mut()?, &mut self.table);
        reader.poll(
            |bytes| self.server.connections.budget.has_room_for_read(bytes),
            |(token, id), ticket, value| {
                let finish = |connection: &mut Connection<S>| {
                    let loads = Some(&mut connection.client.loads).filter(|_| connection.permit.id == id);
                    Ok(loads.is_some_and(|loads| loads.finish(ticket, value)))
                };
                if table.try_with(token, finish) == Some(true) {
                    table.mark_ready(token);
                }
            },
        );
        reader.timeout()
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
        let (mut starts, mut clock) = (self.prefetch(round).into_iter(), time::now());
        round.retain(|&mut token| {
            self.lookahead.seek(starts.next());
            let has_large_buffers = self.table.try_with(token, |connection| {
                connection.process(
                    &self.read_buffer,
                    &mut self.write_pool,
                    &mut self.lookahead,
                    &mut clock,
                )?;
                if connection.is_uploading() && connection.receive_upload()? {
                    clock = time::now();
                    connection.process(
                        &self.read_buffer,
                        &mut self.write_pool,
                        &mut self.lookahead,
                        &mut clock,
                    )?;
                }
                Ok(connection.has_large_buffers())
            });
            if has_large_buffers == Some(true) {
                self.finish(token);
                clock = time::now();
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
            let prefetch = |connection: &mut Connection<S>| {
                Ok(connection.prefetch(&self.read_buffer, &mut self.lookahead))
            };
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
        let wait = self.table.try_with(token, |connection| {
            connection.send()?;
            connection.end_round(&mut self.write_pool, &self.waker);
            let wait = connection.wait();
            if let (Wait::Load, Some(reader)) = (wait, &mut self.reader) {
                for (ticket, key) in connection.client.loads.take_wanted() {
                    reader.request((token, connection.permit.id), ticket, key);
                }
            }
            Ok(wait)
        });
        if let Some(wait) = wait {
            self.table.set_wait(token, wait);
        }
    }
}
