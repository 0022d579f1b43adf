//! Resumes a worker's connections that wait for the flash tier.

use std::task::Waker;
use std::time::Duration;

use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};

use super::table::ConnectionTable;
use crate::server::Server;
use crate::store::flash::reader::FlashReader;

/// Other threads do not wake this one when they free memory.
const RETRY_INTERVAL: Duration = Duration::from_millis(1);

/// How often reads in flight are checked for a stall.
const STALL_CHECK_INTERVAL: Duration = Duration::from_millis(100);

/// A token is used again after its connection closes, but an id is not.
type Requester = (Token, u64);

pub struct FlashWaiters {
    reader: FlashReader<Requester>,
    /// Connections that wait for memory.
    writers: Vec<Requester>,
}

impl FlashWaiters {
    /// Its events name no connection. They only end the worker's wait.
    const TOKEN: Token = Token(usize::MAX - 1);

    /// `None` without a flash tier.
    pub fn new(server: &Server, registry: &Registry, waker: &Waker) -> Option<Self> {
        let new_reader =
            |may_use_uring| Some(FlashReader::new(server.store.flash.clone()?, may_use_uring, waker.clone()));
        let reader = new_reader(!server.config.flags.no_io_uring)?;
        let is_registered = reader
            .ring_fd()
            .is_none_or(|fd| registry.register(&mut SourceFd(&fd), Self::TOKEN, Interest::READABLE).is_ok());
        Some(Self { reader: if is_registered { reader } else { new_reader(false)? }, writers: Vec::new() })
    }

    /// Takes up a connection that has just begun to wait.
    pub fn add(&mut self, token: Token, table: &mut ConnectionTable) {
        table.try_with(token, |connection| {
            let (requester, wanted) = ((token, connection.permit.id), connection.loads.take_wanted());
            if !connection.loads.is_waiting() && !self.writers.contains(&requester) {
                self.writers.push(requester);
            }
            for (ticket, key) in wanted {
                self.reader.request(requester, ticket, key);
            }
            Ok(())
        });
    }

    /// Starts reads, and makes ready the connections that can go on. Returns how soon to call it again.
    pub fn poll(&mut self, server: &Server, table: &mut ConnectionTable) -> Option<Duration> {
        let is_open = |table: &ConnectionTable, (token, id): Requester| {
            table.get(token).is_some_and(|connection| connection.permit.id == id)
        };
        self.reader.poll(
            |bytes| server.connections.budget.has_room_for_read(bytes),
            |requester @ (token, _), ticket, value| {
                if is_open(table, requester)
                    && table.try_with(token, |connection| Ok(connection.finish_load(ticket, value)))
                        == Some(true)
                {
                    table.mark_ready(token);
                }
            },
        );
        if !self.writers.is_empty() && !server.store.must_wait_for_room() {
            for requester in self.writers.drain(..) {
                if is_open(table, requester) {
                    table.mark_ready(requester.0);
                }
            }
        }
        let is_polling = self.reader.has_queued() || !self.writers.is_empty();
        is_polling.then_some(RETRY_INTERVAL).or(self.reader.has_in_flight().then_some(STALL_CHECK_INTERVAL))
    }
}
