//! The server's implementation of [`Host`], which the protocols call for admin commands.

use super::{ConnectionEvent, Server};
use crate::log;
use crate::protocol::{Host, Permissions, Stats};

impl Host for Server {
    fn stats(&self, group: &[u8]) -> Option<Stats> {
        match group {
            b"" => Some(self.general_stats()),
            b"settings" => Some(self.settings()),
            b"conns" => Some(self.connection_stats()),
            b"items" => Some(self.item_stats()),
            b"slabs" => Some(self.slab_stats()),
            b"sizes" => Some(self.size_stats()),
            _ => None,
        }
    }

    fn reset_stats(&self) {
        let mut stats_baseline = self.stats_baseline.lock();
        *stats_baseline = Some(self.stats());
        self.store.detail.clear();
    }

    fn permissions(&self) -> Permissions {
        self.config.rules()
    }

    fn set_verbosity(&self, level: u32) {
        log::set_verbosity(level);
    }

    fn log_in(&self, user: &[u8], password: &[u8]) -> bool {
        let is_valid =
            self.secrets.passwords.load().as_ref().is_some_and(|known| known.verify(user, password));
        self.connections.count(ConnectionEvent::Login);
        if !is_valid {
            // The user name is not logged, since people mistype passwords into it.
            tracing::debug!("a login failed");
            self.connections.count(ConnectionEvent::FailedLogin);
        }
        is_valid
    }

    fn refresh_certificates(&self) -> anyhow::Result<()> {
        self.secrets.load_certificates(&self.config)
    }

    fn shut_down(&self) {
        self.shutdown.notify_one();
    }
}
