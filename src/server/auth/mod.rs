//! The active passwords and certificates. A failed reload keeps the old ones.

mod passwords;

use std::sync::Arc;

use anyhow::Result;
use arc_swap::ArcSwapOption;
use rustls::ClientConfig;

use super::net::{Tls, client_config};
use crate::config::Config;
use passwords::Passwords;

#[derive(Default)]
pub struct Secrets {
    passwords: ArcSwapOption<Passwords>,
    pub(super) tls: ArcSwapOption<Tls>,
    /// For the servers that this one warms up from: `user password`, and TLS.
    pub(super) source_login: ArcSwapOption<String>,
    pub(super) source_tls: ArcSwapOption<ClientConfig>,
}

impl Secrets {
    pub fn load(&self, config: &Config) -> Result<()> {
        if let Some(path) = &config.password_file {
            self.passwords.store(Some(Arc::new(Passwords::read(path)?)));
        }
        let flags = &config.flags;
        if let Some(path) = &flags.warm_auth_file {
            self.source_login.store(Some(Arc::new(passwords::first_login(path)?)));
        }
        if let Some(path) = &flags.warm_ca_cert {
            self.source_tls.store(Some(client_config(path, flags.warm_cert.as_deref())?));
        }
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
