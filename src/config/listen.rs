//! Where to listen.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::str::FromStr;

use anyhow::{Context, ensure};

use super::values;
use crate::protocol::Protocol;

/// As in memcached: 0 turns TCP off, and -1 takes any free port.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Port(pub i32);

impl FromStr for Port {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> anyhow::Result<Self> {
        Ok(Self(if text.trim() == "-1" { -1 } else { values::port(text)?.into() }))
    }
}

impl Port {
    pub fn to_bind(self) -> Option<u16> {
        (self.0 != 0).then_some(self.0.max(0) as u16)
    }
}

/// What one address does about TLS, whatever the others do.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Security {
    Plain,
    /// TLS, with no client certificate.
    Basic,
    /// TLS, with a client certificate required.
    Mutual,
}

/// A host name or IP address, and perhaps a port. `*` and no host at all mean every interface.
#[derive(Clone, Debug, PartialEq)]
pub struct Address {
    pub host: String,
    pub port: Option<u16>,
    pub security: Option<Security>,
    pub protocol: Option<Protocol>,
}

impl FromStr for Address {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> anyhow::Result<Self> {
        let (mut text, mut security, mut protocol) = (text.trim(), None, None);
        while let Some((prefix, rest)) = text.split_once(':') {
            match (prefix, prefix.strip_prefix("proto[").and_then(|name| name.strip_suffix(']'))) {
                ("notls", _) => security = Some(Security::Plain),
                ("btls", _) => security = Some(Security::Basic),
                ("mtls", _) => security = Some(Security::Mutual),
                // Tags are for memcached's proxy.
                _ if prefix.starts_with("tag[") || (prefix.starts_with("tag_") && prefix.ends_with('_')) => {}
                (_, Some(name)) => protocol = Some(values::protocol(name)?),
                _ => break,
            }
            text = rest;
        }
        ensure!(!text.is_empty(), "write HOST, HOST:PORT or [IPV6]:PORT");
        let is_bare_ipv6 = text.parse::<Ipv6Addr>().is_ok() || text.ends_with(']');
        let (host, port) = match text.rsplit_once(':').filter(|_| !is_bare_ipv6) {
            Some((host, port)) => (host, Some(values::port(port)?)),
            None => (text, None),
        };
        let host = match host.trim_start_matches('[').trim_end_matches(']') {
            "" => "*",
            host => host,
        };
        Ok(Self { host: host.to_owned(), port, security, protocol })
    }
}

impl Address {
    pub fn resolve(&self, default_port: u16) -> anyhow::Result<Vec<SocketAddr>> {
        if self.host == "*" {
            let port = self.port.unwrap_or(default_port);
            return Ok(vec![(Ipv4Addr::UNSPECIFIED, port).into(), (Ipv6Addr::UNSPECIFIED, port).into()]);
        }
        let found = (self.host.as_str(), self.port.unwrap_or(default_port)).to_socket_addrs();
        Ok(found.with_context(|| format!("cannot find the address of `{}`", self.host))?.collect())
    }
}
