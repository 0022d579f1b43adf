//! Connects to a server, by TCP, TLS or a Unix socket.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use rustls::pki_types::ServerName;
use rustls::{ClientConnection, StreamOwned};

use super::Credentials;
use crate::config::SourceAddress;

/// For each call that connects, reads or writes.
pub const IO_TIMEOUT: Duration = Duration::from_secs(2);

/// A blocking connection. A call that has timed out may be repeated.
pub trait Channel: Read + Write + Send {}

impl<T: Read + Write + Send> Channel for T {}

pub trait Dial: Send + Sync {
    fn dial(&self, credentials: &Credentials) -> Result<Box<dyn Channel>>;
}

impl Dial for SourceAddress {
    fn dial(&self, credentials: &Credentials) -> Result<Box<dyn Channel>> {
        let (host, port, is_tls) = match self {
            Self::Tcp { host, port, is_tls } => (host, *port, *is_tls),
            Self::Unix(path) => {
                let socket = socket2::Socket::new(socket2::Domain::UNIX, socket2::Type::STREAM, None)?;
                // It also bounds the wait for a listener whose queue is full.
                socket.set_write_timeout(Some(IO_TIMEOUT))?;
                socket.set_read_timeout(Some(IO_TIMEOUT))?;
                socket.connect(&socket2::SockAddr::unix(path)?)?;
                return Ok(Box::new(UnixStream::from(socket)));
            }
        };
        let mut connected = Err(anyhow!("its name has no address"));
        for address in std::net::ToSocketAddrs::to_socket_addrs(&(host.as_str(), port))? {
            connected = connected.or_else(|_| Ok(TcpStream::connect_timeout(&address, IO_TIMEOUT)?));
        }
        let socket = connected?;
        socket.set_nodelay(true)?;
        socket.set_write_timeout(Some(IO_TIMEOUT))?;
        socket.set_read_timeout(Some(IO_TIMEOUT))?;
        if !is_tls {
            return Ok(Box::new(socket));
        }
        let config = credentials.tls.clone().context("TLS is not set up")?;
        let connection = ClientConnection::new(config, ServerName::try_from(host.clone())?)?;
        Ok(Box::new(StreamOwned::new(connection, socket)))
    }
}
