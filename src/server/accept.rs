//! Accepts connections on a listening socket.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use socket2::Socket;
use tokio::net::{TcpListener, UnixListener};

use super::connection::Connection;
use super::connections::ConnectionEvent;
use super::inbox::Inbox;
use super::stream::Stream;
use super::{Listener, Server, Threads};
use crate::protocol::Session;

/// `accept` fails when file descriptors run out, and retrying at once would spin.
pub const ACCEPT_RETRY: Duration = Duration::from_millis(50);

enum Incoming {
    Tcp(TcpListener),
    Unix(UnixListener),
}

impl Incoming {
    /// The socket is deregistered from this thread's runtime, so that a worker can poll it.
    async fn next(&self) -> io::Result<(Socket, Option<SocketAddr>)> {
        Ok(match self {
            Self::Tcp(listener) => {
                let (stream, peer) = listener.accept().await?;
                (stream.into_std()?.into(), Some(peer))
            }
            Self::Unix(listener) => (listener.accept().await?.0.into_std()?.into(), None),
        })
    }
}

impl Listener {
    /// Spawns a task that accepts until the runtime is dropped.
    pub fn accept_for(self, server: &Arc<Server>, threads: &Threads) -> io::Result<()> {
        let (name, server, workers) = (self.name(), Arc::clone(server), threads.workers.clone());
        let incoming = match self.file {
            Some(_) => Incoming::Unix(UnixListener::from_std(self.socket.try_clone()?.into())?),
            None => Incoming::Tcp(TcpListener::from_std(self.socket.try_clone()?.into())?),
        };
        tracing::info!("listening on {name}");
        tokio::spawn(async move { self.accept(&incoming, &server, &workers).await });
        Ok(())
    }

    async fn accept(&self, incoming: &Incoming, server: &Arc<Server>, workers: &[Arc<Inbox>]) {
        let (is_unix, name) = (self.file.is_some(), self.name());
        let kind = |is_ipv6| {
            if is_unix {
                "unix"
            } else if is_ipv6 {
                "tcp6"
            } else {
                "tcp"
            }
        };
        let listener: Arc<str> = format!("{}:{name}", kind(name.starts_with('['))).into();
        server.connections.listeners.lock().push(Arc::clone(&listener));
        loop {
            let Ok((stream, peer)) =
                incoming.next().await.inspect_err(|error| tracing::debug!("cannot accept: {error}"))
            else {
                tokio::time::sleep(ACCEPT_RETRY).await;
                continue;
            };
            if server.config.extended.waits_at_limit && server.connections.is_full() {
                server.connections.count(ConnectionEvent::AcceptPaused);
                while server.connections.is_full() {
                    tokio::time::sleep(ACCEPT_RETRY).await;
                }
            }
            let peer = peer.map_or(listener.to_string(), |peer| format!("{}:{peer}", kind(peer.is_ipv6())));
            let tls = server.secrets.tls.load().as_ref().and_then(|tls| tls.acceptor(self.security));
            let Some(permit) = server.admit(peer, Arc::clone(&listener)) else {
                if tls.is_none() {
                    stream.send(b"ERROR Too many open connections\r\n").ok();
                }
                continue;
            };
            let session = Session::new(self.protocol, server.config.password_file.is_some());
            match Stream::new(stream, tls) {
                Ok(stream) => workers[permit.worker].deliver(Connection::new(stream, session, permit)),
                Err(error) => tracing::debug!("{}: {error}", permit.peer.address),
            }
        }
    }
}
