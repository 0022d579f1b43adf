//! Lists a server's items with `lru_crawler metadump`.

use std::time::{Duration, Instant};

use anyhow::{Result, bail};

use super::{Client, Unusable, is_timeout};
use crate::store::MAX_KEY_LEN;
use crate::time;

const ROWS_PER_STEP: usize = 2000;
const MAX_SILENCE: Duration = Duration::from_secs(60);
/// How long a drop waits for the end.
const MAX_DRAIN: Duration = Duration::from_secs(10);

#[derive(Debug, PartialEq)]
pub struct Row {
    pub key: Box<[u8]>,
    /// In Unix time, by the server's clock.
    pub last_access: u64,
    pub expires: Option<u64>,
    /// Whether it has been read since it was written.
    pub is_fetched: bool,
    /// With the key and the server's header.
    pub size: usize,
}

impl Row {
    pub fn parse(line: &[u8]) -> Option<Self> {
        let field = |name: &[u8]| line.split(|&byte| byte == b' ').find_map(|word| word.strip_prefix(name));
        let number = |name| str::from_utf8(field(name)?).ok()?.parse::<u64>().ok();
        Some(Self {
            key: percent_decode(field(b"key=")?).filter(|key| (1..=MAX_KEY_LEN).contains(&key.len()))?.into(),
            last_access: number(b"la=")?,
            expires: number(b"exp="),
            is_fetched: field(b"fetch=") == Some(b"yes"),
            size: u32::try_from(number(b"size=")?).ok()? as usize,
        })
    }
}

fn percent_decode(text: &[u8]) -> Option<Vec<u8>> {
    let mut pieces = text.split(|&byte| byte == b'%');
    let mut bytes = pieces.next()?.to_vec();
    for piece in pieces {
        let (digits, rest) = piece.split_at_checked(2)?;
        bytes.push(u8::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()?);
        bytes.extend(rest);
    }
    Some(bytes)
}

/// The server runs one crawl at a time. It is worth asking again.
#[derive(Debug)]
pub struct Busy(String);

impl std::fmt::Display for Busy {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str(&self.0)
    }
}

impl std::error::Error for Busy {}

/// memcached before 1.6.44 may overflow a buffer if its dump is not read, and before 1.6.26 may crash if the
/// connection closes. So a dump is read to its end, as fast as it comes, even if it is dropped.
pub struct Dump {
    client: Client,
    last_row: Instant,
    is_under_way: bool,
}

impl Dump {
    pub fn start(mut client: Client) -> Result<Self> {
        // `all` walks the LRUs, and can miss items that move meanwhile.
        client.send(b"lru_crawler metadump hash\r\n")?;
        Ok(Self { client, last_row: time::now(), is_under_way: true })
    }

    pub fn silence(&self) -> Duration {
        time::since(self.last_row)
    }

    /// Does a bounded step, and returns whether the dump is complete. `take` must not wait. A refusal is [`Busy`] or
    /// [`Unusable`].
    pub fn read_some(&mut self, mut take: impl FnMut(Row)) -> Result<bool> {
        for _ in 0..ROWS_PER_STEP {
            let line = match self.client.line() {
                Err(error) if is_timeout(&error) && self.silence() < MAX_SILENCE => break,
                line => line.inspect_err(|_| self.is_under_way = false)?,
            };
            self.last_row = time::now();
            if line.starts_with(b"key=") || line == b"OK" {
                Row::parse(&line).into_iter().for_each(&mut take);
                continue;
            }
            self.is_under_way = false;
            let line = line[..line.len().min(80)].escape_ascii().to_string();
            match line.split(' ').collect::<Vec<_>>()[..] {
                ["END"] | ["NOTSTARTED", ..] => return Ok(true),
                ["BUSY", ..] | ["ERROR", "locked", ..] => bail!(Busy(line)),
                _ => bail!(Unusable(line)),
            }
        }
        Ok(false)
    }
}

impl Drop for Dump {
    fn drop(&mut self) {
        let started = time::now();
        while self.is_under_way && time::since(started) < MAX_DRAIN {
            self.read_some(drop).ok();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_row_gives_its_key_whatever_follows() {
        let row = Row::parse(b"key=a%20b%FFc exp=-1 la=7 cas=1 fetch=no cls=1 size=63 flags=0 ext_page=1 ")
            .unwrap();
        assert_eq!((&*row.key, row.last_access, row.size), (&b"a b\xffc"[..], 7, 63));
        assert_eq!((row.expires, row.is_fetched), (None, false));
        let row = Row::parse(b"key=a exp=9 la=7 fetch=yes size=63").unwrap();
        assert_eq!((row.expires, row.is_fetched), (Some(9), true));
        for line in ["key=a%2 la=1 size=1", "key= la=1 size=1", "key=a la=x size=1", "key=a la=1", "OK"] {
            assert_eq!(Row::parse(line.as_bytes()), None);
        }
    }
}
