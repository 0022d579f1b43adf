//! The status page's section on a server that this one warms up from.

use crate::html::{count, key, note, table};
use crate::server::WarmUpReport;

pub fn render(report: WarmUpReport) -> String {
    let counts = report.counts.iter().map(|&(name, _, number)| [name.replace('_', " "), count(number)]);
    let advice = match report.state {
        "abandoned" => "It may hold old values. Flush or restart it before any other use.",
        "released" => "It is no longer used. Remove <code>warm-from</code> before the next start.",
        "waiting" => "Clients still write to it, so the copy waits. All must move.",
        _ if report.can_switch_off => "It can be switched off.",
        _ => "Keep it running.",
    };
    let rows = counts.chain([["items left".into(), count(report.items_left)]]);
    table([&key(report.name.as_bytes()), report.state], rows) + &note(advice)
}
