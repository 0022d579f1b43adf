//! Ties a connection to its entry in the registry, and to its worker's counters.

use std::sync::Arc;

use super::registry::Peer;
use crate::server::Server;
use crate::server::counters::WorkerCounters;
use crate::store::watch::Topics;

/// A slot under the connection limit, released on drop.
pub struct ConnectionPermit {
    pub server: Arc<Server>,
    pub peer: Arc<Peer>,
    pub id: u64,
    pub worker: usize,
}

impl ConnectionPermit {
    /// `None` at the connection limit.
    pub fn acquire(server: &Arc<Server>, address: String, listener: Arc<str>) -> Option<Self> {
        let (id, peer) = server.connections.register(address, listener, server.store.clock.now())?;
        // Round-robin over the workers.
        let worker = (id % server.counters.len() as u64) as usize;
        let permit = Self { server: Arc::clone(server), id, peer, worker };
        permit.log_event("conn_new", format_args!(""));
        Some(permit)
    }

    /// For watchers. `details` are more fields, each followed by a space.
    pub fn log_event(&self, event: &str, details: std::fmt::Arguments) {
        let (watchers, id) = (&self.server.store.watchers, self.id);
        if watchers.want(Topics::CONNECTIONS) {
            let peer = self.peer.socket_address();
            let (ip, port, transport) =
                peer.map_or(("unix".into(), 0, "local"), |peer| (peer.ip().to_string(), peer.port(), "tcp"));
            watchers.log(
                Topics::CONNECTIONS,
                format_args!("type={event} rip={ip} rport={port} transport={transport} {details}cfd={id}"),
            );
        }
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
