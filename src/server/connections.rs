//! The server-wide registry of open connections.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64, Ordering::Relaxed};

use dashmap::DashMap;
use parking_lot::Mutex;

use super::Server;
use super::budget::{BudgetAccount, BufferBudget};
use super::counters::WorkerCounters;
use crate::store::Seconds;

/// The part of a connection's state that other threads can see.
pub struct Peer {
    pub address: String,
    pub listener: Arc<str>,
    pub account: BudgetAccount,
    last_request: AtomicU32,
    state: AtomicU8,
}

#[derive(Clone, Copy)]
pub enum State {
    Waiting,
    /// In the middle of a request.
    Reading,
    Processing,
    Writing,
}

impl Peer {
    /// The state's name in memcached's `stats conns`.
    pub fn state(&self) -> &'static str {
        ["conn_waiting", "conn_nread", "conn_parse_cmd", "conn_mwrite"][usize::from(self.state.load(Relaxed))]
    }

    pub fn set_state(&self, state: State) {
        self.state.store(state as u8, Relaxed);
    }

    /// The time of the last request, or of the connection if there was none.
    pub fn last_request(&self) -> Seconds {
        self.last_request.load(Relaxed)
    }

    pub fn idle_for(&self, now: Seconds) -> Seconds {
        now.saturating_sub(self.last_request())
    }
}

/// Events rare enough to be counted in shared atomics without contention.
#[derive(Clone, Copy)]
pub enum ConnectionEvent {
    Accepted,
    Rejected,
    /// Accepting paused at the connection limit.
    AcceptPaused,
    Login,
    FailedLogin,
    FailedHandshake,
    /// Told to free its buffers, because the buffer budget was exceeded.
    Shed,
    IdleTimeout,
}

pub const CONNECTION_EVENTS: usize = ConnectionEvent::IdleTimeout as usize + 1;

pub struct ConnectionRegistry {
    pub open: DashMap<u64, Arc<Peer>>,
    pub listeners: Mutex<Vec<Arc<str>>>,
    pub limit: usize,
    pub budget: BufferBudget,
    events: [AtomicU64; CONNECTION_EVENTS],
}

impl ConnectionRegistry {
    pub fn new(limit: usize, buffer_limit: usize) -> Self {
        Self {
            open: DashMap::new(),
            listeners: Mutex::default(),
            limit,
            budget: BufferBudget::new(buffer_limit),
            events: Default::default(),
        }
    }

    pub fn is_full(&self) -> bool {
        self.open.len() >= self.limit
    }

    pub fn count(&self, event: ConnectionEvent) {
        self.events[event as usize].fetch_add(1, Relaxed);
    }

    pub fn events(&self) -> [u64; CONNECTION_EVENTS] {
        self.events.each_ref().map(|count| count.load(Relaxed))
    }
}

/// A slot under the connection limit, released on drop.
pub struct ConnectionPermit {
    pub server: Arc<Server>,
    pub peer: Arc<Peer>,
    id: u64,
    pub worker: usize,
}

impl Server {
    /// `None` at the connection limit. Only the main thread calls this, so the check cannot race.
    pub(super) fn admit(self: &Arc<Self>, address: String, listener: Arc<str>) -> Option<ConnectionPermit> {
        let connections = &self.connections;
        if connections.is_full() {
            connections.count(ConnectionEvent::Rejected);
            return None;
        }
        connections.count(ConnectionEvent::Accepted);
        let id = connections.events()[ConnectionEvent::Accepted as usize];
        let peer = Arc::new(Peer {
            address,
            listener,
            last_request: self.store.clock.now().into(),
            state: AtomicU8::default(),
            account: BudgetAccount::default(),
        });
        connections.open.insert(id, Arc::clone(&peer));
        // Round-robin over the workers.
        let worker = (id % self.counters.len() as u64) as usize;
        Some(ConnectionPermit { server: Arc::clone(self), id, peer, worker })
    }
}

impl ConnectionPermit {
    #[inline]
    pub fn counters(&self) -> &WorkerCounters {
        &self.server.counters[self.worker]
    }

    pub fn record_request(&self, now: Seconds) {
        self.peer.last_request.store(now, Relaxed);
        self.peer.set_state(State::Processing);
    }
}

impl Drop for ConnectionPermit {
    fn drop(&mut self) {
        self.server.connections.open.remove(&self.id);
        self.server.connections.budget.close(&self.peer.account);
    }
}
