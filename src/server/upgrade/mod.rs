//! `--upgrade-socket`: a new process takes over from the one that listens there. docs/internals/formats.md has the
//! exchange.
//!
//! ```text
//! new                              old
//! Hello ─────────────────────────▶
//!       ◀───────────────── Welcome  listeners, locked files and models. It goes on serving
//! Prepared ──────────────────────▶  pauses its tasks and workers
//!       ◀──── Connections, Manifest
//! Ready ─────────────────────────▶  until here, any failure lets it carry on
//!       ◀────────────────── Commit
//! Take ◀───────────────────▶ Items  until none is left. The new one serves, and reads through to the old
//! ```

pub mod frames;
mod predecessor;
mod respawn;
mod successor;
#[cfg(test)]
mod tests;
pub mod transfer;

use std::os::fd::AsFd;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use predecessor::{Committed, Successor, UpgradeSocket};
pub use respawn::Executable;
pub use successor::Predecessor;

use crate::protocol::Suspended;

const VERSION: u32 = 1;

/// Clients wait while one process waits for the other.
const PAUSED_TIMEOUT: Duration = Duration::from_secs(2);
/// A new process may have to reserve flash files, and an old one to finish its own upgrade.
const START_TIMEOUT: Duration = Duration::from_secs(300);

#[derive(Deserialize, Serialize)]
struct Hello {
    /// All that the new process speaks.
    versions: Vec<u32>,
}

#[derive(Deserialize, Serialize)]
struct Welcome {
    version: u32,
    policy: String,
    has_logins: bool,
    flash_segment_size: Option<u64>,
    /// The sources of a warm-up that must not be used again.
    ended_sources: Vec<String>,
}

/// A connection, apart from its socket and its buffered bytes.
#[derive(Deserialize, Serialize)]
struct PassedConnection {
    address: String,
    listener: String,
    session: Suspended,
}

/// Root may take over from anyone, and anyone from root.
fn is_trusted(peer: impl AsFd) -> std::io::Result<bool> {
    #[cfg(target_os = "linux")]
    let user = rustix::net::sockopt::socket_peercred(peer)?.uid.as_raw();
    #[cfg(not(target_os = "linux"))]
    let user = nix::unistd::getpeereid(peer)?.0.as_raw();
    Ok(user == 0 || user == nix::unistd::geteuid().as_raw())
}
