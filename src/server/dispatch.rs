//! Admits accepted connections under the connection limit, and hands them to the workers.

use std::io;
use std::sync::Arc;

use super::Server;
use super::background::ExitOnPanic;
use super::counters::ConnectionEvent;
use super::net::{ACCEPT_RETRY, Acceptor, Listener, Stream};
use super::threads::Threads;
use super::worker::{Connection, ConnectionPermit, Inbox};
use crate::protocol::Session;

/// Spawns a task that accepts on `listener` until the runtime is dropped.
pub fn spawn_acceptor(listener: Listener, server: &Arc<Server>, threads: &Threads) -> io::Result<()> {
    let (acceptor, server, workers) =
        (Acceptor::new(&listener)?, Arc::clone(server), threads.workers.clone());
    tracing::info!("listening on {}", listener.name());
    tokio::spawn(async move { dispatch(&listener, &acceptor, &server, &workers).await });
    Ok(())
}

async fn dispatch(listener: &Listener, acceptor: &Acceptor, server: &Arc<Server>, workers: &[Arc<Inbox>]) {
    let _vital = ExitOnPanic("an acceptor");
    server.connections.listeners.lock().push(Arc::clone(&acceptor.address));
    loop {
        let (socket, peer) = acceptor.accept().await;
        if server.config.extended.waits_at_limit && server.connections.is_full() {
            server.connections.count(ConnectionEvent::AcceptPaused);
            while server.connections.is_full() {
                tokio::time::sleep(ACCEPT_RETRY).await;
            }
        }
        let tls = server.secrets.tls.load().as_ref().and_then(|tls| tls.server_config(listener.security));
        let Some(permit) = ConnectionPermit::acquire(server, peer, Arc::clone(&acceptor.address)) else {
            if tls.is_none() {
                socket.send(b"ERROR Too many open connections\r\n").ok();
            }
            continue;
        };
        let session = Session::new(listener.protocol, server.config.password_file.is_some());
        match Stream::new(socket, tls) {
            Ok(stream) => workers[permit.worker].deliver(Connection::new(stream, session, permit)),
            Err(error) => tracing::debug!("{}: {error}", permit.peer.address),
        }
    }
}
