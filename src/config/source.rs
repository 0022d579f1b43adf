//! Where a server to warm up from is.

use std::fmt::{self, Display};
use std::path::PathBuf;
use std::str::FromStr;

use anyhow::{Context, ensure};

use super::Address;

#[derive(Clone, Debug, PartialEq)]
pub enum SourceAddress {
    Tcp { host: String, port: u16, is_tls: bool },
    Unix(PathBuf),
}

impl FromStr for SourceAddress {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> anyhow::Result<Self> {
        const FORMS: &str = "write HOST:PORT, tls:HOST:PORT, or the path of a Unix socket, with a /";
        let text = text.trim();
        ensure!(!text.contains("://"), FORMS);
        if text.contains('/') {
            return Ok(Self::Unix(text.strip_prefix("unix:").unwrap_or(text).into()));
        }
        // A host may be named `tls`.
        let rest = text.strip_prefix("tls:").filter(|rest| rest.contains(':'));
        let Address { host, port, security, protocol } = rest.unwrap_or(text).parse().context(FORMS)?;
        ensure!(host != "*" && security.is_none() && protocol.is_none(), FORMS);
        Ok(Self::Tcp { host, port: port.filter(|&port| port > 0).context(FORMS)?, is_tls: rest.is_some() })
    }
}

impl SourceAddress {
    pub fn is_tls(&self) -> bool {
        matches!(self, Self::Tcp { is_tls: true, .. })
    }
}

impl Display for SourceAddress {
    fn fmt(&self, text: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Tcp { host, port, .. } if host.contains(':') => write!(text, "[{host}]:{port}"),
            Self::Tcp { host, port, .. } => write!(text, "{host}:{port}"),
            Self::Unix(path) => path.display().fmt(text),
        }
    }
}
