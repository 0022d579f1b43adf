//! Listening sockets.

use std::fs::Permissions;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use socket2::{Domain, SockAddr, Socket, Type};

use crate::config::{Config, Security};
use crate::inherited::Inherited;
use crate::protocol::Protocol;
use crate::server::temp_path::TempPath;

/// Reserves the address. Connections are refused until [`listen`].
pub fn bind_tcp(address: SocketAddr, inherited: &mut Inherited) -> io::Result<Socket> {
    let socket = inherited.take_tcp(address).map_or_else(|| bind_new_tcp(address), Ok)?;
    inherited.keep_socket(socket)
}

fn bind_new_tcp(address: SocketAddr) -> io::Result<Socket> {
    // Other systems would let this address take the clients of a server that listens on all.
    if !cfg!(target_os = "linux")
        && std::net::TcpStream::connect_timeout(&address, std::time::Duration::from_millis(100)).is_ok()
    {
        return Err(io::ErrorKind::AddrInUse.into());
    }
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
    // With this set, another process could bind the address before this one listens.
    socket.set_reuse_address(false)?;
    Ok(socket)
}

/// Replaces a stale socket left by a crash, but never a live socket or another kind of file.
pub fn bind_unix(path: &Path, mode: u32, inherited: &mut Inherited) -> Result<(Socket, TempPath)> {
    let bind = || {
        if let Ok(found) = std::fs::symlink_metadata(path) {
            ensure!(found.file_type().is_socket(), "a file that is no socket is there");
            ensure!(UnixStream::connect(path).is_err(), "another server listens there");
            std::fs::remove_file(path)?;
        }
        let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
        socket.set_nonblocking(true)?;
        socket.bind(&SockAddr::unix(path)?)?;
        // Clients cannot connect before `listen`, so setting the mode after `bind` is safe.
        std::fs::set_permissions(path, Permissions::from_mode(mode))?;
        Ok(socket)
    };
    let socket = inherited.take_unix(path).map_or_else(bind, Ok)?;
    Ok((inherited.keep_socket(socket)?, TempPath(path.to_owned())))
}

pub fn listen(socket: &Socket, backlog: usize) -> io::Result<()> {
    socket.set_reuse_address(true)?;
    socket.listen(backlog as i32)
}

pub struct Listener {
    pub(super) socket: Socket,
    pub protocol: Protocol,
    pub security: Option<Security>,
    /// The path of a Unix socket.
    pub(super) file: Option<TempPath>,
}

impl Listener {
    /// As in memcached, a Unix socket disables TCP.
    pub fn bind_all_tcp(config: &Config, inherited: &mut Inherited) -> Result<Vec<Self>> {
        let flags = &config.flags;
        if flags.unix_socket.is_some() {
            return Ok(Vec::new());
        }
        let port =
            || flags.port.to_bind().context("port (-p) 0 turns TCP off, which leaves nothing to listen on");
        let mut hosts = Vec::new();
        for host in &flags.listen {
            hosts.push((host.resolve(host.port.map_or_else(port, Ok)?)?, host.protocol, host.security));
        }
        if hosts.is_empty() {
            tracing::info!("serving loopback only; to serve other machines, name an address with -l");
            let loopback = vec![(Ipv4Addr::LOCALHOST, port()?).into(), (Ipv6Addr::LOCALHOST, port()?).into()];
            hosts.push((loopback, None, None));
        }
        let (mut listeners, mut bound) = (Vec::new(), Vec::new());
        for (addresses, protocol, security) in hosts {
            let is_everywhere = addresses.iter().all(|address| address.ip().is_unspecified());
            let has_ipv4 =
                addresses.iter().any(SocketAddr::is_ipv4) || (is_everywhere && !listeners.is_empty());
            let protocol = config.protocol(protocol)?;
            for &address in &addresses {
                match bind_tcp(address, inherited) {
                    Ok(socket) => listeners.push(Self { socket, protocol, security, file: None }),
                    Err(_) if bound.contains(&(address, protocol, security)) => {}
                    // Names and `::` often yield IPv6 addresses on hosts without IPv6. IPv4 is enough then.
                    Err(error)
                        if has_ipv4 && address.is_ipv6() && error.kind() != io::ErrorKind::AddrInUse => {}
                    Err(error) => return Err(error).context(format!("cannot listen on {address}")),
                }
                bound.push((address, protocol, security));
            }
        }
        Ok(listeners)
    }

    pub fn bind_unix(path: &Path, config: &Config, inherited: &mut Inherited) -> Result<Self> {
        let (socket, file) = bind_unix(path, config.flags.unix_mask, inherited)
            .with_context(|| format!("cannot listen on {}", path.display()))?;
        Ok(Self {
            socket,
            protocol: config.protocol(None)?,
            security: Some(Security::Plain),
            file: Some(file),
        })
    }

    pub fn listen(&self, backlog: usize) -> Result<()> {
        listen(&self.socket, backlog).with_context(|| format!("cannot listen on {}", self.name()))
    }

    /// For a Unix socket that another process has bound.
    pub fn set_mode(&self, mode: u32) {
        if let Some(TempPath(path)) = &self.file
            && let Err(error) = std::fs::set_permissions(path, Permissions::from_mode(mode))
        {
            tracing::error!("unix-mask (-a): cannot change {}: {error}", path.display());
        }
    }

    /// The address or path, for display.
    pub fn name(&self) -> String {
        match (&self.file, self.socket.local_addr().ok().and_then(|address| address.as_socket())) {
            (Some(TempPath(path)), _) => path.display().to_string(),
            (None, address) => address.map(|address| address.to_string()).unwrap_or_default(),
        }
    }
}

/// Client test suites start memcached with `-p -1`, and read the chosen ports from this file.
pub fn write_port_file(path: &Path, listeners: &[Listener]) -> Result<()> {
    let addresses = listeners.iter().filter_map(|listener| listener.socket.local_addr().ok()?.as_socket());
    let line = |address: SocketAddr| {
        format!("TCP INET{}: {}\n", if address.is_ipv6() { "6" } else { "" }, address.port())
    };
    let unfinished = path.with_added_extension("lck");
    std::fs::write(&unfinished, addresses.map(line).collect::<String>())
        .and_then(|()| std::fs::rename(&unfinished, path))
        .with_context(|| format!("MEMCACHED_PORT_FILENAME: cannot write {}", path.display()))
}
