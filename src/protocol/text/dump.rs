//! Lists of keys. They are made a little at a time as the client reads, so traffic goes on.

use std::io::Write;

use super::meta::encode_key;
use crate::protocol::Context;
use crate::store::{Clock, Cursor, Description, Seconds};

/// Slots looked at before other connections get their turn.
const STEPS: usize = 512;

#[derive(Clone, Copy)]
pub enum Style {
    /// `stats cachedump`
    Items,
    /// `lru_crawler metadump`
    Metadata,
    /// `lru_crawler mgdump`
    Gets,
}

pub struct Dump {
    style: Style,
    /// A bit for each slab id.
    slabs: u64,
    rows_left: usize,
    cursor: Cursor,
}

impl Dump {
    pub fn new(style: Style, slabs: u64, most_rows: usize) -> Self {
        Self { style, slabs, rows_left: most_rows, cursor: Cursor::default() }
    }

    /// Writes the next rows. Returns itself unless that was the end.
    pub fn advance(mut self, Context { client, output, .. }: &mut Context) -> Option<Self> {
        let (slabs, now) = (self.slabs, client.now());
        let found = client.walk(&mut self.cursor, STEPS, |slab| slabs >> slab & 1 == 1);
        let Some(items) = found.filter(|_| self.rows_left > 0) else {
            output.put(if matches!(self.style, Style::Gets) { b"EN\r\n" } else { b"END\r\n" });
            return None;
        };
        client.unlock();
        for item in items.iter().take(self.rows_left) {
            self.write_row(item, now, &mut output.bytes).expect("memory takes any write");
        }
        self.rows_left = self.rows_left.saturating_sub(items.len());
        Some(self)
    }

    fn write_row(&self, item: &Description, now: Seconds, row: &mut impl Write) -> std::io::Result<()> {
        let Description { key, flags, cas, slab, value_len, size, .. } = item;
        let expires = item.expiry.seconds_left(now).map(|left| (Clock::unix_now() + u64::from(left)) as i64);
        // The binary protocol allows keys that would break a line of text.
        let needs_encoding = item.binary_key || key.iter().any(|byte| matches!(byte, b' ' | b'\r' | b'\n'));
        match self.style {
            Style::Items if needs_encoding => Ok(()),
            Style::Items => {
                row.write_all(&[b"ITEM ", &key[..]].concat())?;
                write!(row, " [{value_len} b; {} s]\r\n", expires.unwrap_or(0))
            }
            Style::Gets if needs_encoding => {
                row.write_all(&[b"mg ", &encode_key(key)[..], b" b\r\n"].concat())
            }
            Style::Gets => row.write_all(&[b"mg ", &key[..], b"\r\n"].concat()),
            Style::Metadata => {
                row.write_all(b"key=")?;
                for &byte in key {
                    match byte.is_ascii_alphanumeric() || b"-._~".contains(&byte) {
                        true => row.write_all(&[byte])?,
                        false => write!(row, "%{byte:02X}")?,
                    }
                }
                let (expires, accessed) =
                    (expires.unwrap_or(-1), Clock::unix_now().saturating_sub(item.idle.into()));
                let fetched = if item.fetched { "yes" } else { "no" };
                writeln!(
                    row,
                    " exp={expires} la={accessed} cas={cas} fetch={fetched} cls={slab} size={size} flags={flags}"
                )
            }
        }
    }
}
