//! The meta commands with which a warm-up fetches and deletes items, and their answers.

use anyhow::Result;

use crate::client::{Client, meta_key, unexpected};
use crate::memory::{self, Blob};
use crate::store::warm_up::{Action, Imported};

pub enum Answer {
    Item {
        item: Imported,
        /// The source has given this server the item's lease.
        took_lease: bool,
    },
    Missing,
    /// The source could not read the value, or it is too large to keep.
    Skipped,
}

/// `None` for a check, and for a binary key that is too long for the text protocol.
pub fn request_line(action: Action, key: &[u8]) -> Option<Vec<u8>> {
    // `u` leaves the source's LRU as it is.
    let (command, flags): (&[u8], &[u8]) =
        if action == Action::Delete { (b"md ", b"\r\n") } else { (b"mg ", b" v f t c u\r\n") };
    Some([command, &meta_key(key)?, flags].concat())
}

/// Returns whether there was an item.
pub fn expect_deletion(client: &mut Client) -> Result<bool> {
    let line = client.line()?;
    match line.get(..2) {
        // Before 1.6.10, success was `OK`.
        Some(b"HD" | b"OK") => Ok(true),
        Some(b"NF") => Ok(false),
        _ => Err(unexpected(&line)),
    }
}

/// A value whose length does not `fit` is read and dropped.
pub fn expect_item(client: &mut Client, fits: impl Fn(usize) -> bool) -> Result<Answer> {
    let line = client.line()?;
    let mut words = str::from_utf8(&line).unwrap_or_default().split(' ');
    let len = match words.next() {
        Some("VA") => words.next().and_then(|len| len.parse::<u32>().ok()),
        Some("EN") => return Ok(Answer::Missing),
        Some("SERVER_ERROR") => return Ok(Answer::Skipped),
        _ => None,
    };
    let (len, mut item) = len.zip(parse_flags(words.clone())).ok_or_else(|| unexpected(&line))?;
    let is_kept = fits(len as usize) && memory::has_room_for(len as usize);
    client.value(len as usize, |part| item.value.extend(if is_kept { part } else { &[] }))?;
    Ok(if is_kept {
        Answer::Item { item, took_lease: words.any(|word| word == "W") }
    } else {
        Answer::Skipped
    })
}

/// The value is left empty.
fn parse_flags<'a>(words: impl Iterator<Item = &'a str> + Clone) -> Option<Imported> {
    let field = |letter| words.clone().find_map(|word: &str| word.strip_prefix(letter));
    Some(Imported {
        value: Blob::default(),
        flags: field('f')?.parse().ok()?,
        cas: field('c')?.parse().ok()?,
        // memcached subtracts without a sign, so an item that has just expired has nearly 2³² seconds left.
        ttl: match field('t')? {
            "-1" => None,
            seconds => Some(seconds.parse().ok().filter(|&seconds| seconds < 1 << 31).unwrap_or(0)),
        },
        is_stale: field('X').is_some(),
        is_won: field('Z').is_some(),
    })
}
