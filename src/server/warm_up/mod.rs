//! `--warm-from`: the threads that talk to the servers which this one takes over from.
//!
//! Each source has two. Its [`Link`] sends the fetches and deletes that operations wait for, in order, on one
//! connection. Its [`Copier`] lists the source's keys on another, and has the link fetch those too.

mod copier;
mod fetch;
mod key_list;
mod link;
mod status;
mod writes;

use std::sync::Arc;

pub use status::{Report, SourceStatus, Status};

use super::Server;
use super::background::Supervisor;
use crate::client::Dial;
use copier::Copier;
use link::Link;

/// `dial` gives the way to each source.
pub fn supervisors(server: &Server, dial: impl Fn(usize) -> Arc<dyn Dial>) -> Vec<Supervisor> {
    let mut supervisors = Vec::new();
    for number in 0..server.config.flags.warm_from.len() {
        let supervisor = |name| Supervisor::new(server.health.add(&format!("{name}-{number}"), false));
        supervisors.push(supervisor("warm-link").with(Link::new(server, number, dial(number))));
        if server.config.flags.warm_rate > 0 {
            supervisors.push(supervisor("warm-copier").with(Copier::new(server, number, dial(number))));
        }
    }
    supervisors
}
