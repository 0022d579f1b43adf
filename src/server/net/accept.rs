//! Accepts connections on a listening socket.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use socket2::Socket;
use tokio::net::{TcpListener, UnixListener};

use super::listeners::Listener;

/// `accept` fails when file descriptors run out, and retrying at once would spin.
pub const ACCEPT_RETRY: Duration = Duration::from_millis(50);

enum Incoming {
    Tcp(TcpListener),
    Unix(UnixListener),
}

/// A [`Listener`] registered with the main thread's runtime.
pub struct Acceptor {
    incoming: Incoming,
    /// As `stats conns` shows it, such as `tcp:127.0.0.1:11211`.
    pub address: Arc<str>,
}

impl Acceptor {
    pub fn new(listener: &Listener) -> io::Result<Self> {
        let (socket, name) = (listener.socket.try_clone()?, listener.name());
        let (incoming, scheme) = match listener.file {
            Some(_) => (Incoming::Unix(UnixListener::from_std(socket.into())?), "unix"),
            None => (Incoming::Tcp(TcpListener::from_std(socket.into())?), tcp_scheme(name.starts_with('['))),
        };
        Ok(Self { incoming, address: format!("{scheme}:{name}").into() })
    }

    /// The next connection and its peer's address. Retries after an error.
    pub async fn accept(&self) -> (Socket, String) {
        loop {
            match self.try_accept().await {
                Ok((socket, Some(peer))) => {
                    return (socket, format!("{}:{peer}", tcp_scheme(peer.is_ipv6())));
                }
                Ok((socket, None)) => return (socket, self.address.to_string()),
                Err(error) => tracing::debug!("cannot accept: {error}"),
            }
            tokio::time::sleep(ACCEPT_RETRY).await;
        }
    }

    /// The socket is deregistered from this thread's runtime, so that a worker can poll it.
    async fn try_accept(&self) -> io::Result<(Socket, Option<SocketAddr>)> {
        Ok(match &self.incoming {
            Incoming::Tcp(listener) => {
                let (stream, peer) = listener.accept().await?;
                (stream.into_std()?.into(), Some(peer))
            }
            Incoming::Unix(listener) => (listener.accept().await?.0.into_std()?.into(), None),
        })
    }
}

fn tcp_scheme(is_ipv6: bool) -> &'static str {
    if is_ipv6 { "tcp6" } else { "tcp" }
}
