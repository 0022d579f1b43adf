//! The client's side of the meta protocol, as far as a warm-up needs it.

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};

use anyhow::{Context, Result, bail, ensure};

use super::dial::{Channel, Dial};
use crate::memory::{self, Blob};
use crate::protocol::encode_key;
use crate::server::Secrets;
use crate::store::MAX_KEY_LEN;
use crate::store::warm_up::{Action, Imported};

const MAX_LINE_LEN: usize = 4 << 10;
const MAX_STATS: usize = 1000;
const READ_BUFFER: usize = 64 << 10;

/// The source answers, and trying again would not help.
#[derive(Debug)]
pub struct Unusable(pub String);

impl std::fmt::Display for Unusable {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str(&self.0)
    }
}

impl std::error::Error for Unusable {}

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

pub struct Client {
    channel: BufReader<Box<dyn Channel>>,
    /// It keeps a line's start while a read times out.
    line: Vec<u8>,
}

/// `None` for a check, and for a binary key that is too long for the text protocol.
pub fn request_line(action: Action, key: &[u8]) -> Option<Vec<u8>> {
    let is_binary = key.iter().any(|byte| b" \r\n\0".contains(byte));
    let (token, encoding): (_, &[u8]) = if is_binary { (encode_key(key), b" b") } else { (key.into(), b"") };
    // `u` leaves the source's LRU as it is.
    let (command, flags): (&[u8], &[u8]) =
        if action == Action::Delete { (b"md ", b"\r\n") } else { (b"mg ", b" v f t c u\r\n") };
    (1..=MAX_KEY_LEN).contains(&token.len()).then(|| [command, &token, encoding, flags].concat())
}

fn unexpected(line: &[u8]) -> anyhow::Error {
    anyhow::anyhow!("it answered `{}`", line[..line.len().min(80)].escape_ascii())
}

impl Client {
    /// Also logs in.
    pub fn connect(dial: &dyn Dial, secrets: &Secrets) -> Result<Self> {
        let mut client =
            Self { channel: BufReader::with_capacity(READ_BUFFER, dial.dial(secrets)?), line: Vec::new() };
        let closed =
            "it did not answer in the text protocol. Does it need tls:, or SASL, which cannot be used?";
        // Before a login, memcached 1.6.45 closes a connection that sends a short line.
        let mut reply = client.ask(format!("{:32}\r\n", "mn").as_bytes()).context(closed)?;
        if reply.starts_with(b"CLIENT_ERROR unauthenticated") {
            let login = secrets.source_login.load_full();
            let login = login.ok_or_else(|| Unusable("it needs a login, from --warm-auth-file".into()))?;
            let request = format!("set login 0 0 {}\r\n{login}\r\n", login.len());
            ensure!(client.ask(request.as_bytes())? == b"STORED", Unusable("it refused the login".into()));
            reply = client.ask(b"mn\r\n")?;
        }
        match &reply[..] {
            b"MN" => Ok(client),
            b"ERROR" => bail!(Unusable("it lacks the meta commands of memcached 1.6".into())),
            _ => Err(unexpected(&reply)),
        }
    }

    pub fn send(&mut self, requests: &[u8]) -> io::Result<()> {
        self.channel.get_mut().write_all(requests).and_then(|()| self.channel.get_mut().flush())
    }

    /// Without its end.
    pub fn line(&mut self) -> io::Result<Vec<u8>> {
        let room = MAX_LINE_LEN.saturating_sub(self.line.len()) as u64;
        self.channel.by_ref().take(room).read_until(b'\n', &mut self.line)?;
        if self.line.pop() != Some(b'\n') {
            return Err(io::Error::new(
                ErrorKind::UnexpectedEof,
                "it closed the connection, or sent an endless line",
            ));
        }
        self.line.pop_if(|byte| *byte == b'\r');
        Ok(std::mem::take(&mut self.line))
    }

    pub fn ask(&mut self, request: &[u8]) -> io::Result<Vec<u8>> {
        self.send(request).and_then(|()| self.line())
    }

    /// Empty if the source lacks the group.
    pub fn stats(&mut self, group: &str) -> Result<BTreeMap<String, String>> {
        let (mut line, mut stats) = (self.ask(format!("stats {group}\r\n").as_bytes())?, BTreeMap::new());
        for _ in 0..MAX_STATS {
            let text = String::from_utf8_lossy(&line);
            match text.strip_prefix("STAT ").map(|row| row.split_once(' ').unwrap_or((row, ""))) {
                Some((name, value)) => stats.insert(name.into(), value.into()),
                None if text == "END" || text.contains("ERROR") => return Ok(stats),
                None => break,
            };
            line = self.line()?;
        }
        Err(unexpected(&line))
    }

    /// Returns whether there was an item.
    pub fn expect_deletion(&mut self) -> Result<bool> {
        let line = self.line()?;
        match line.get(..2) {
            // Before 1.6.10, success was `OK`.
            Some(b"HD" | b"OK") => Ok(true),
            Some(b"NF") => Ok(false),
            _ => Err(unexpected(&line)),
        }
    }

    /// A value whose length does not `fit` is read and dropped.
    pub fn expect_item(&mut self, fits: impl Fn(usize) -> bool) -> Result<Answer> {
        let line = self.line()?;
        let mut words = str::from_utf8(&line).unwrap_or_default().split(' ');
        let len = match words.next() {
            Some("VA") => words.next().and_then(|len| len.parse::<u32>().ok()),
            Some("EN") => return Ok(Answer::Missing),
            Some("SERVER_ERROR") => return Ok(Answer::Skipped),
            _ => None,
        };
        let (len, mut item) = len.zip(parse_flags(words.clone())).ok_or_else(|| unexpected(&line))?;
        let (mut left, is_kept) = (len as usize, fits(len as usize) && memory::has_room_for(len as usize));
        while left > 0 {
            let buffered = self.channel.fill_buf()?;
            let taken = buffered.len().min(left);
            ensure!(taken > 0, "it closed the connection");
            item.value.extend(&buffered[..if is_kept { taken } else { 0 }]);
            self.channel.consume(taken);
            left -= taken;
        }
        ensure!(self.line()?.is_empty(), "it sent a value of another length than it said");
        Ok(if is_kept {
            Answer::Item { item, took_lease: words.any(|word| word == "W") }
        } else {
            Answer::Skipped
        })
    }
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
