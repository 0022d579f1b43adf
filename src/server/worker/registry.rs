//! The server-wide registry of open connections.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64, Ordering::Relaxed};

use dashmap::DashMap;
use parking_lot::Mutex;

use super::budget::{BudgetAccount, BufferBudget};
use crate::insight::HeavyHitters;
use crate::server::counters::{CONNECTION_EVENTS, ConnectionEvent};
use crate::store::flash::Flash;
use crate::store::{LocalCounter, Seconds};

/// The part of a connection's state that other threads can see.
pub struct Peer {
    pub address: String,
    pub listener: Arc<str>,
    pub account: BudgetAccount,
    /// In both directions.
    pub bytes: LocalCounter,
    /// Those that the registry has counted.
    collected_bytes: AtomicU64,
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
    /// `None` on a Unix socket.
    pub fn socket_address(&self) -> Option<SocketAddr> {
        self.address.split_once(':')?.1.parse().ok()
    }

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

    pub fn record_request(&self, now: Seconds) {
        self.last_request.store(now, Relaxed);
        self.set_state(State::Processing);
    }

    pub fn idle_for(&self, now: Seconds) -> Seconds {
        now.saturating_sub(self.last_request())
    }
}

impl AsRef<BudgetAccount> for Peer {
    fn as_ref(&self) -> &BudgetAccount {
        &self.account
    }
}

pub struct ConnectionRegistry {
    pub open: DashMap<u64, Arc<Peer>>,
    pub listeners: Mutex<Vec<Arc<str>>>,
    pub limit: usize,
    pub budget: BufferBudget,
    /// By address, without the port.
    pub bytes_by_client: Mutex<HeavyHitters>,
    events: [AtomicU64; CONNECTION_EVENTS],
}

impl ConnectionRegistry {
    pub fn new(limit: usize, buffer_limit: usize, flash: Option<Arc<Flash>>) -> Self {
        Self {
            open: DashMap::new(),
            listeners: Mutex::default(),
            limit,
            budget: BufferBudget::new(buffer_limit, flash),
            bytes_by_client: HeavyHitters::of_all().into(),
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

    /// Adds a connection and returns its id, or `None` at the connection limit. Only the main thread
    /// calls this, so the check cannot race.
    pub fn register(&self, address: String, listener: Arc<str>, now: Seconds) -> Option<(u64, Arc<Peer>)> {
        if self.is_full() {
            self.count(ConnectionEvent::Rejected);
            return None;
        }
        self.count(ConnectionEvent::Accepted);
        // The listeners have the first numbers.
        let id = self.listeners.lock().len() as u64 + self.events()[ConnectionEvent::Accepted as usize];
        let peer = Arc::new(Peer {
            address,
            listener,
            bytes: LocalCounter::default(),
            collected_bytes: 0.into(),
            last_request: now.into(),
            state: AtomicU8::default(),
            account: BudgetAccount::default(),
        });
        self.open.insert(id, Arc::clone(&peer));
        Some((id, peer))
    }

    pub fn unregister(&self, id: u64, peer: &Peer) {
        self.open.remove(&id);
        self.budget.close(&peer.account);
        self.collect_bytes_of(peer);
    }

    /// Called periodically.
    pub fn collect_bytes(&self, now: Seconds) {
        self.bytes_by_client.lock().age(now);
        self.open.iter().for_each(|peer| self.collect_bytes_of(&peer));
    }

    fn collect_bytes_of(&self, peer: &Peer) {
        let bytes = peer.bytes.get();
        if let new @ 1.. = bytes.saturating_sub(peer.collected_bytes.fetch_max(bytes, Relaxed)) {
            let host = peer.socket_address().map_or("unix".into(), |address| address.ip().to_string());
            self.bytes_by_client.lock().record(host.as_bytes(), new as f64);
        }
    }

    #[inline]
    pub fn enforce_buffer_budget(&self) {
        if self.budget.is_exceeded() {
            self.shed();
        }
    }

    /// Called periodically.
    pub fn shed_stalled(&self) {
        if self.budget.is_exceeded() || self.budget.has_excess_uploads() {
            self.shed();
        }
    }

    #[cold]
    fn shed(&self) {
        let peers = self.open.iter().map(|peer| (*peer.key(), Arc::clone(peer.value())));
        self.budget.shed(peers, || self.count(ConnectionEvent::Shed));
    }
}
