//! Who is connected.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use dashmap::DashMap;

use super::Server;
use super::traffic::Traffic;
use crate::store::{Seconds, Tally};

pub struct Peer {
    pub address: String,
    last_request: AtomicU32,
}

impl Peer {
    pub fn idle_for(&self, now: Seconds) -> Seconds {
        now.saturating_sub(self.last_request.load(Ordering::Relaxed))
    }
}

pub struct Connections {
    pub open: DashMap<u64, Arc<Peer>>,
    pub limit: usize,
    /// Only the main thread counts these.
    pub accepted: Tally,
    pub rejected: Tally,
}

impl Connections {
    pub fn new(limit: usize) -> Self {
        Self { open: DashMap::new(), limit, accepted: Tally::default(), rejected: Tally::default() }
    }
}

/// A connection's place under the limit, given up when it is dropped.
pub struct Seat {
    pub server: Arc<Server>,
    number: u64,
    peer: Arc<Peer>,
}

impl Server {
    pub(super) fn admit(self: &Arc<Self>, address: String) -> Option<Seat> {
        let connections = &self.connections;
        if connections.open.len() >= connections.limit {
            connections.rejected.add(1);
            return None;
        }
        connections.accepted.add(1);
        let number = connections.accepted.get();
        let peer = Arc::new(Peer { address, last_request: self.store.clock.now().into() });
        connections.open.insert(number, Arc::clone(&peer));
        Some(Seat { server: Arc::clone(self), number, peer })
    }
}

impl Seat {
    /// Connections are dealt to the workers in turn.
    pub fn worker(&self) -> usize {
        (self.number % self.server.traffic.len() as u64) as usize
    }

    pub fn traffic(&self) -> &Traffic {
        &self.server.traffic[self.worker()]
    }

    pub fn note_request(&self, now: Seconds) {
        self.peer.last_request.store(now, Ordering::Relaxed);
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.server.connections.open.remove(&self.number);
    }
}
