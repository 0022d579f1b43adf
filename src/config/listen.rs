//! An address to listen on.

use std::net::{Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::str::FromStr;

use anyhow::{Context, ensure};

use super::values;

/// A host name or IP address, and perhaps a port. `*` and no host at all mean every interface.
#[derive(Clone, Debug, PartialEq)]
pub struct Address {
    pub host: String,
    pub port: Option<u16>,
}

impl FromStr for Address {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> anyhow::Result<Self> {
        let text = text.trim();
        ensure!(!text.is_empty(), "write HOST, HOST:PORT or [IPV6]:PORT");
        let is_bare_ipv6 = text.parse::<Ipv6Addr>().is_ok() || text.ends_with(']');
        let (host, port) = match text.rsplit_once(':').filter(|_| !is_bare_ipv6) {
            Some((host, port)) => (host, Some(values::port(port)?)),
            None => (text, None),
        };
        let host = match host.trim_start_matches('[').trim_end_matches(']') {
            "" | "*" => "0.0.0.0",
            host => host,
        };
        Ok(Self { host: host.to_owned(), port })
    }
}

impl Address {
    pub fn resolve(&self, default_port: u16) -> anyhow::Result<Vec<SocketAddr>> {
        let found = (self.host.as_str(), self.port.unwrap_or(default_port)).to_socket_addrs();
        Ok(found.with_context(|| format!("cannot find the address of `{}`", self.host))?.collect())
    }
}
