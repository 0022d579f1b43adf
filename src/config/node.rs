//! An entry of `cluster-nodes`.

use std::str::FromStr;

use anyhow::{Context, ensure};

use super::Address;

/// A DNS name may stand for many nodes.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct NodeAddress {
    pub host: String,
    pub port: u16,
}

impl FromStr for NodeAddress {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> anyhow::Result<Self> {
        const FORM: &str = "write HOST:PORT, where HOST is a DNS name or an address that clients can reach";
        let Address { host, port, security, protocol } = text.trim().parse().context(FORM)?;
        let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b".-_:".contains(&byte);
        let is_wildcard = host.parse::<std::net::IpAddr>().is_ok_and(|ip| ip.is_unspecified());
        ensure!(
            host.bytes().all(is_allowed) && !is_wildcard && security.is_none() && protocol.is_none(),
            FORM
        );
        Ok(Self { host: host.to_ascii_lowercase(), port: port.filter(|&port| port > 0).context(FORM)? })
    }
}
