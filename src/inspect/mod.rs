//! `forecached inspect`: what a live server holds.

use anyhow::Result;

use crate::client::{Client, Dump};

/// The number of items, and their bytes.
pub fn count(client: Client) -> Result<(u64, u64)> {
    let (mut dump, mut items, mut bytes) = (Dump::start(client)?, 0, 0);
    while !dump.read_some(|row| (items, bytes) = (items + 1, bytes + row.size as u64))? {}
    Ok((items, bytes))
}
