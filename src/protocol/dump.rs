//! Key dumps. They are generated incrementally as the client reads, so other traffic is not blocked.

use std::io::Write;

use super::base64_key::encode_key;
use super::reply_buffer::ReplyBuffer;
use crate::store::watch::UriEncoded;
use crate::store::{Clock, Cursor, ItemInfo, Seconds, StoreHandle};

/// Slots scanned before yielding to other connections.
const SLOTS_PER_STEP: usize = 512;

#[derive(Clone, Copy)]
pub enum DumpFormat {
    /// `stats cachedump`
    Items,
    /// `lru_crawler metadump`
    Metadata,
    /// `lru_crawler mgdump`
    Gets,
}

pub struct Dump {
    format: DumpFormat,
    /// A bit mask of slab ids.
    slabs: u64,
    rows_left: usize,
    cursor: Cursor,
}

impl Dump {
    pub fn new(format: DumpFormat, slabs: u64, max_rows: usize) -> Self {
        Self { format, slabs, rows_left: max_rows, cursor: Cursor::default() }
    }

    /// Writes the next rows. Returns `None` when the dump is complete.
    pub fn advance(mut self, handle: &mut StoreHandle, output: &mut ReplyBuffer) -> Option<Self> {
        let (slabs, now) = (self.slabs, handle.now());
        let found = handle.walk(&mut self.cursor, SLOTS_PER_STEP, |slab| slabs >> slab & 1 == 1);
        let Some(items) = found.filter(|_| self.rows_left > 0) else {
            output.put(if matches!(self.format, DumpFormat::Gets) { b"EN\r\n" } else { b"END\r\n" });
            return None;
        };
        handle.unlock();
        for item in items.iter().take(self.rows_left) {
            self.write_row(item, &handle.store().clock, now, output).expect("memory takes any write");
        }
        self.rows_left = self.rows_left.saturating_sub(items.len());
        Some(self)
    }

    fn write_row(
        &self,
        item: &ItemInfo,
        clock: &Clock,
        now: Seconds,
        row: &mut impl Write,
    ) -> std::io::Result<()> {
        let ItemInfo { key, flags, cas, slab, value_len, size, .. } = item;
        let expires = item.expiry.seconds_left(now).map(|left| (Clock::unix_now() + u64::from(left)) as i64);
        // The binary protocol allows keys that would break a line of text.
        let needs_encoding = item.binary_key || key.iter().any(|byte| matches!(byte, b' ' | b'\r' | b'\n'));
        match self.format {
            DumpFormat::Items if needs_encoding => Ok(()),
            DumpFormat::Items => {
                row.write_all(&[b"ITEM ", &key[..]].concat())?;
                write!(row, " [{value_len} b; {} s]\r\n", expires.unwrap_or(0))
            }
            DumpFormat::Gets if needs_encoding => {
                row.write_all(&[b"mg ", &encode_key(key)[..], b" b\r\n"].concat())
            }
            DumpFormat::Gets => row.write_all(&[b"mg ", &key[..], b"\r\n"].concat()),
            DumpFormat::Metadata => {
                write!(row, "key={}", UriEncoded(key))?;
                let (expires, accessed) = (expires.unwrap_or(-1), clock.unix_at(item.accessed));
                let fetched = if item.fetched { "yes" } else { "no" };
                writeln!(
                    row,
                    " exp={expires} la={accessed} cas={cas} fetch={fetched} cls={slab} size={size} flags={flags}"
                )
            }
        }
    }
}
