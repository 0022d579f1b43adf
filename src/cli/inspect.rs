//! `forecached inspect`

use anyhow::Context;

use super::report::print;
use crate::client::{Client, CredentialArgs};
use crate::config::SourceAddress;
use crate::inspect;

#[derive(clap::Args)]
pub struct Args {
    /// HOST:PORT, tls:HOST:PORT, or the path of a Unix socket
    server: SourceAddress,
    #[command(flatten)]
    credentials: CredentialArgs,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let credentials = args.credentials.load(std::slice::from_ref(&args.server))?;
    let (items, bytes) = (Client::connect(&args.server, &credentials).and_then(inspect::count))
        .with_context(|| format!("cannot inspect {}", args.server))?;
    print(&format!("{items} items in {bytes} bytes\n"))
}
