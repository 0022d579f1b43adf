//! `stats warm`

use super::rows::rows;
use crate::protocol::Stats;
use crate::server::Server;

pub fn sources(server: &Server) -> Stats {
    let mut stats = rows([("servers", &server.warm_up.servers())]);
    for (number, report) in server.warm_up_reports().enumerate() {
        let state = rows([
            ("address", &report.name),
            ("state", &report.state),
            ("can_switch_off", &u8::from(report.can_switch_off)),
            ("holds_deleted_items", &u8::from(report.holds_deleted_items)),
            ("items_left", &report.items_left),
        ]);
        let counts = report.counts.map(|(name, _, count)| (name.into(), count.to_string()));
        stats
            .extend(state.into_iter().chain(counts).map(|(name, value)| (format!("{number}:{name}"), value)));
    }
    stats
}
