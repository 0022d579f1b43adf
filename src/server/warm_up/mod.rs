//! `--warm-from`: the threads that talk to the servers which this one takes over from.
//!
//! Each source has three. Its [`Link`] sends the fetches and deletes that operations wait for, in order, on one
//! connection. Its [`Copier`] lists the source's keys on another, and has the link fetch those too. Its [`Purger`]
//! lists them after a `delete_matching`, and has the link delete those that match.

mod copier;
mod fetch;
mod key_list;
mod link;
mod purger;
mod status;
mod writes;

use std::sync::Arc;

pub use copier::LIST_SHARE;
pub use key_list::LIST_ENTRY_BYTES;
pub use status::{Report, SourceStatus, Status};

use super::Server;
use super::background::Supervisor;
use crate::client::Dial;
use copier::Copier;
use link::Link;
use purger::Purger;

/// `dial` gives the way to each source.
pub fn supervisors(server: &Server, dial: impl Fn(usize) -> Arc<dyn Dial>) -> Vec<Supervisor> {
    let mut supervisors = Vec::new();
    for number in 0..server.config.flags.warm_from.len() {
        let supervisor = |name| Supervisor::new(server.health.add(&format!("{name}-{number}"), false));
        supervisors.push(supervisor("warm-link").with(Link::new(server, number, dial(number))));
        // A source that is not copied may still serve other keys' clients, so it is not purged either.
        if server.config.flags.warm_rate > 0 {
            supervisors.push(supervisor("warm-copier").with(Copier::new(server, number, dial(number))));
            supervisors.push(supervisor("warm-purger").with(Purger::new(server, number, dial(number))));
        }
    }
    supervisors
}
