//! The active passwords and certificates. A failed reload keeps the old ones.

mod passwords;

use std::sync::Arc;

use anyhow::Result;
use arc_swap::{ArcSwap, ArcSwapOption};

use super::net::Tls;
use crate::client::Credentials;
use crate::config::Config;
use passwords::Passwords;

#[derive(Default)]
pub struct Secrets {
    passwords: ArcSwapOption<Passwords>,
    pub(super) tls: ArcSwapOption<Tls>,
    /// For the servers that this one warms up from.
    pub(super) for_sources: ArcSwap<Credentials>,
}

impl Secrets {
    pub fn load(&self, config: &Config) -> Result<()> {
        if let Some(path) = &config.password_file {
            self.passwords.store(Some(Arc::new(Passwords::read(path)?)));
        }
        let flags = &config.flags;
        let credentials = Credentials::default()
            .with_login(flags.warm_auth_file.as_deref(), "--warm-auth-file")?
            .with_tls(flags.warm_ca_cert.as_deref(), flags.warm_cert.as_deref())?;
        self.for_sources.store(Arc::new(credentials));
        self.load_certificates(config)
    }

    /// False if there is no password file.
    pub fn verify(&self, user: &[u8], password: &[u8]) -> bool {
        self.passwords.load().as_ref().is_some_and(|passwords| passwords.verify(user, password))
    }

    pub fn load_certificates(&self, config: &Config) -> Result<()> {
        if config.flags.enable_ssl {
            self.tls.store(Some(Arc::new(Tls::load(config)?)));
        }
        Ok(())
    }
}
