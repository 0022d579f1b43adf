//! The active passwords and certificates. A failed reload keeps the old ones.

use std::sync::Arc;

use anyhow::Result;
use arc_swap::ArcSwapOption;

use super::passwords::Passwords;
use super::tls::Tls;
use crate::config::Config;

#[derive(Default)]
pub struct Secrets {
    pub(super) passwords: ArcSwapOption<Passwords>,
    pub(super) tls: ArcSwapOption<Tls>,
}

impl Secrets {
    pub fn load(&self, config: &Config) -> Result<()> {
        if let Some(path) = &config.password_file {
            self.passwords.store(Some(Arc::new(Passwords::read(path)?)));
        }
        self.load_certificates(config)
    }

    pub fn load_certificates(&self, config: &Config) -> Result<()> {
        if config.flags.enable_ssl {
            self.tls.store(Some(Arc::new(Tls::load(config)?)));
        }
        Ok(())
    }
}
