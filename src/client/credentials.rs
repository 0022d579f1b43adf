//! What a client shows a server, and the options with which a tool names it.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Result, ensure};
use rustls::ClientConfig;

use super::tls::client_config;
use crate::config::SourceAddress;
use crate::secret_files::read_logins;

#[derive(Default)]
pub struct Credentials {
    /// `user password`, as the text protocol sends it.
    pub(super) login: Option<String>,
    /// The option to name when a server asks for a login, and there is none.
    pub(super) login_option: &'static str,
    pub(super) tls: Option<Arc<ClientConfig>>,
}

impl Credentials {
    /// Takes the file's first login.
    pub fn with_login(self, file: Option<&Path>, login_option: &'static str) -> Result<Self> {
        let logins = file.map(read_logins).transpose()?.unwrap_or_default();
        let login = logins.first().map(|(user, password)| format!("{user} {password}"));
        Ok(Self { login, login_option, ..self })
    }

    /// `identity` holds a certificate chain and its key.
    pub fn with_tls(self, authorities: Option<&Path>, identity: Option<&Path>) -> Result<Self> {
        Ok(Self { tls: authorities.map(|path| client_config(path, identity)).transpose()?, ..self })
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Login and TLS")]
pub struct CredentialArgs {
    /// Log in as the first of this file's user:password lines
    #[arg(long, value_name = "FILE")]
    auth_file: Option<PathBuf>,
    /// For tls:, the server's certificate, or its authority's
    #[arg(long, value_name = "FILE")]
    ca_cert: Option<PathBuf>,
    /// For tls:, a client certificate and its key, in one file
    #[arg(long, value_name = "FILE", requires = "ca_cert")]
    cert: Option<PathBuf>,
}

impl CredentialArgs {
    /// Reads the files, and checks that they suit the `servers`.
    pub fn load(&self, servers: &[SourceAddress]) -> Result<Credentials> {
        let has_tls = servers.iter().any(SourceAddress::is_tls);
        ensure!(!has_tls || self.ca_cert.is_some(), "tls: needs --ca-cert");
        ensure!(
            has_tls || self.ca_cert.is_none(),
            "--ca-cert is only used for an address like tls:HOST:PORT"
        );
        Credentials::default()
            .with_login(self.auth_file.as_deref(), "--auth-file")?
            .with_tls(self.ca_cert.as_deref(), self.cert.as_deref())
    }
}
