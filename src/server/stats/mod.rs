//! The `stats` commands, and the snapshot that they share with the metrics and the status page.

mod flash;
mod general;
mod rows;
mod settings;
mod slabs;
mod snapshot;
mod warm_up;

pub use snapshot::StatsSnapshot;

use super::Server;
use crate::protocol::Stats;

/// The reply to `stats <group>`, or `None` for an unknown group.
pub fn report(server: &Server, group: &[u8]) -> Option<Stats> {
    match group {
        b"" => Some(general::general_stats(server)),
        b"settings" => Some(
            [
                settings::settings(server),
                server.store.flash.as_deref().map(flash::settings).unwrap_or_default(),
            ]
            .concat(),
        ),
        b"conns" => Some(general::connection_stats(server)),
        b"items" => Some(slabs::item_stats(server)),
        b"slabs" => Some(slabs::slab_stats(server)),
        b"sizes" => Some(slabs::size_stats(server)),
        b"extstore" => Some(server.store.flash.as_deref().map(flash::segments).unwrap_or_default()),
        b"warm" => Some(warm_up::sources(server)),
        _ => None,
    }
}
