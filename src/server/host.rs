//! The server's implementation of [`Host`], which the protocols call for admin commands.

use super::Server;
use super::counters::ConnectionEvent;
use super::stats::{self, StatsSnapshot};
use crate::log;
use crate::protocol::{Discovery, Host, Permissions, Stats};

impl Host for Server {
    fn stats(&self, group: &[u8]) -> Option<Stats> {
        stats::report(self, group)
    }

    fn reset_stats(&self) {
        let mut stats_baseline = self.stats_baseline.lock();
        *stats_baseline = Some(StatsSnapshot::take(self));
        self.store.detail.clear();
    }

    fn permissions(&self) -> Permissions {
        self.config.rules()
    }

    fn set_verbosity(&self, level: u32) {
        log::set_verbosity(level);
    }

    fn log_in(&self, user: &[u8], password: &[u8]) -> bool {
        let is_valid = self.secrets.verify(user, password);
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

    fn discovery(&self) -> Discovery {
        self.cluster.discovery()
    }

    fn shut_down(&self) {
        self.shutdown.notify_one();
    }

    fn set_extstore_option(&self, name: &str, values: &[&str]) -> Option<bool> {
        self.store.flash.as_ref().and_then(|flash| match (name, values) {
            ("free_memchunks", [slab, limit, ..]) => (slab.parse().is_ok_and(|slab: u32| slab < 64)
                && limit.parse::<u32>().is_ok())
            .then_some(false),
            _ => flash.tunables.set(name, values.first()?),
        })
    }

    fn log_command(&self, client: u64, name: &'static str, line: &[u8], outcome: &str) {
        let address = self.connections.open.get(&client).map(|peer| peer.address.clone());
        self.command_log.record(&address.unwrap_or_default(), name, line, outcome);
    }
}
