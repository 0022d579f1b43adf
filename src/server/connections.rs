//! Who is connected.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64, Ordering::Relaxed};

use dashmap::DashMap;
use parking_lot::Mutex;

use super::Server;
use super::ledger::{Account, Ledger};
use super::traffic::Traffic;
use crate::store::Seconds;

pub struct Peer {
    pub address: String,
    pub listener: Arc<str>,
    pub account: Account,
    last_request: AtomicU32,
    state: AtomicU8,
}

#[derive(Clone, Copy)]
pub enum State {
    Waiting,
    /// In the middle of a request.
    Reading,
    Answering,
    Writing,
}

impl Peer {
    /// By memcached's name for it.
    pub fn state(&self) -> &'static str {
        ["conn_waiting", "conn_nread", "conn_parse_cmd", "conn_mwrite"][usize::from(self.state.load(Relaxed))]
    }

    pub fn set_state(&self, state: State) {
        self.state.store(state as u8, Relaxed);
    }

    /// Before the first, the time it connected.
    pub fn last_request(&self) -> Seconds {
        self.last_request.load(Relaxed)
    }

    pub fn idle_for(&self, now: Seconds) -> Seconds {
        now.saturating_sub(self.last_request())
    }
}

/// What happens too seldom for a shared count to make threads contend.
#[derive(Clone, Copy)]
pub enum Incident {
    Accepted,
    Rejected,
    /// For a place under the limit.
    Waited,
    Login,
    FailedLogin,
    FailedHandshake,
    /// To keep the buffers within their limit.
    Shed,
    IdleTooLong,
}

pub const INCIDENTS: usize = Incident::IdleTooLong as usize + 1;

pub struct Connections {
    pub open: DashMap<u64, Arc<Peer>>,
    pub listeners: Mutex<Vec<Arc<str>>>,
    pub limit: usize,
    pub ledger: Ledger,
    incidents: [AtomicU64; INCIDENTS],
}

impl Connections {
    pub fn new(limit: usize, buffer_limit: usize) -> Self {
        Self {
            open: DashMap::new(),
            listeners: Mutex::default(),
            limit,
            ledger: Ledger::new(buffer_limit),
            incidents: Default::default(),
        }
    }

    pub fn is_full(&self) -> bool {
        self.open.len() >= self.limit
    }

    pub fn count(&self, incident: Incident) {
        self.incidents[incident as usize].fetch_add(1, Relaxed);
    }

    pub fn incidents(&self) -> [u64; INCIDENTS] {
        self.incidents.each_ref().map(|count| count.load(Relaxed))
    }
}

/// A connection's place under the limit, given up when it is dropped.
pub struct Seat {
    pub server: Arc<Server>,
    pub peer: Arc<Peer>,
    number: u64,
    pub worker: usize,
}

impl Server {
    /// Only the main thread calls this.
    pub(super) fn admit(self: &Arc<Self>, address: String, listener: Arc<str>) -> Option<Seat> {
        let connections = &self.connections;
        if connections.is_full() {
            connections.count(Incident::Rejected);
            return None;
        }
        connections.count(Incident::Accepted);
        let number = connections.incidents()[Incident::Accepted as usize];
        let peer = Arc::new(Peer {
            address,
            listener,
            last_request: self.store.clock.now().into(),
            state: AtomicU8::default(),
            account: Account::default(),
        });
        connections.open.insert(number, Arc::clone(&peer));
        // Connections are dealt to the workers in turn.
        let worker = (number % self.traffic.len() as u64) as usize;
        Some(Seat { server: Arc::clone(self), number, peer, worker })
    }
}

impl Seat {
    #[inline]
    pub fn traffic(&self) -> &Traffic {
        &self.server.traffic[self.worker]
    }

    pub fn note_request(&self, now: Seconds) {
        self.peer.last_request.store(now, Relaxed);
        self.peer.set_state(State::Answering);
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.server.connections.open.remove(&self.number);
        self.server.connections.ledger.close(&self.peer.account);
    }
}
