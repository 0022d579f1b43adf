//! Listening sockets, and dealing their connections out to the workers.

use std::io::{self, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use socket2::{Domain, Socket, Type};
use tokio::runtime::Handle;

use super::{Server, Threads, connection};
use crate::config::Flags;

/// Accepting fails when file descriptors run out. Trying again at once would spin.
pub const ACCEPT_RETRY: Duration = Duration::from_millis(50);
const BACKLOG: i32 = 1024;

pub fn bind_tcp(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    // Accepted sockets inherit these.
    socket.set_tcp_nodelay(true)?;
    socket.set_keepalive(true)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok(socket.into())
}

pub struct Listeners {
    sockets: Vec<TcpListener>,
    is_default: bool,
}

impl Listeners {
    pub fn bind(flags: &Flags) -> anyhow::Result<Self> {
        let mut hosts =
            flags.listen.iter().map(|host| host.resolve(flags.port)).collect::<Result<Vec<_>, _>>()?;
        if hosts.is_empty() {
            ensure!(flags.port != 0, "port (-p) 0 turns TCP off, which leaves nothing to listen on");
            hosts.push(vec![
                (Ipv4Addr::LOCALHOST, flags.port).into(),
                (Ipv6Addr::LOCALHOST, flags.port).into(),
            ]);
        }
        let (mut sockets, mut bound) = (Vec::new(), Vec::new());
        for addresses in hosts {
            let has_ipv4 = addresses.iter().any(SocketAddr::is_ipv4);
            for &address in &addresses {
                match bind_tcp(address) {
                    Ok(socket) => sockets.push(socket),
                    Err(_) if bound.contains(&address) => {}
                    // A name often has an IPv6 address on a machine that has no IPv6.
                    Err(error)
                        if has_ipv4 && address.is_ipv6() && error.kind() != io::ErrorKind::AddrInUse => {}
                    Err(error) => return Err(error).context(format!("cannot listen on {address}")),
                }
                bound.push(address);
            }
        }
        Ok(Self { sockets, is_default: flags.listen.is_empty() })
    }

    /// Spawns a task for each socket.
    pub fn accept_for(self, server: &Arc<Server>, threads: &Threads) -> io::Result<()> {
        if self.is_default {
            tracing::info!("serving loopback only; to serve other machines, name an address with -l");
        }
        for socket in self.sockets {
            tracing::info!("listening on {}", socket.local_addr()?);
            tokio::spawn(accept(
                tokio::net::TcpListener::from_std(socket)?,
                server.clone(),
                threads.workers.clone(),
            ));
        }
        Ok(())
    }
}

async fn accept(listener: tokio::net::TcpListener, server: Arc<Server>, workers: Vec<Handle>) {
    loop {
        let accepted = listener.accept().await.and_then(|(stream, peer)| Ok((stream.into_std()?, peer)));
        let Ok((mut stream, peer)) = accepted.inspect_err(|error| tracing::debug!("cannot accept: {error}"))
        else {
            tokio::time::sleep(ACCEPT_RETRY).await;
            continue;
        };
        let Some(seat) = server.admit(format!("tcp:{peer}")) else {
            stream.write_all(b"ERROR Too many open connections\r\n").ok();
            continue;
        };
        workers[seat.worker()].spawn(async move {
            let served = async { connection::serve(tokio::net::TcpStream::from_std(stream)?, &seat).await };
            match served.await {
                Ok(()) => tracing::trace!("{peer} left"),
                Err(error) => tracing::debug!("{peer}: {error}"),
            }
        });
    }
}
