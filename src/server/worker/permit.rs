//! Ties a connection to its entry in the registry, and to its worker's counters.

use std::sync::Arc;

use super::registry::Peer;
use crate::server::Server;
use crate::server::counters::WorkerCounters;

/// A slot under the connection limit, released on drop.
pub struct ConnectionPermit {
    pub server: Arc<Server>,
    pub peer: Arc<Peer>,
    id: u64,
    pub worker: usize,
}

impl ConnectionPermit {
    /// `None` at the connection limit.
    pub fn acquire(server: &Arc<Server>, address: String, listener: Arc<str>) -> Option<Self> {
        let (id, peer) = server.connections.register(address, listener, server.store.clock.now())?;
        // Round-robin over the workers.
        let worker = (id % server.counters.len() as u64) as usize;
        Some(Self { server: Arc::clone(server), id, peer, worker })
    }

    #[inline]
    pub fn counters(&self) -> &WorkerCounters {
        &self.server.counters[self.worker]
    }
}

impl Drop for ConnectionPermit {
    fn drop(&mut self) {
        self.server.connections.unregister(self.id, &self.peer);
    }
}
