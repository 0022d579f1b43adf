//! A blocking client of the text protocol, for a warm-up and for the tools that look at a live server.

mod credentials;
mod dial;
mod dump;
mod tls;

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

pub use credentials::{CredentialArgs, Credentials};
#[cfg(test)]
pub use dial::IO_TIMEOUT;
pub use dial::{Channel, Dial};
pub use dump::{Busy, Dump, Row};

use crate::protocol::encode_key;
use crate::store::MAX_KEY_LEN;
use crate::time;

const MAX_LINE_LEN: usize = 4 << 10;
/// `stats items` has some 30 for each of 63 classes.
const MAX_STATS: usize = 4000;
const READ_BUFFER: usize = 64 << 10;

/// The server answers, and trying again would not help.
#[derive(Debug)]
pub struct Unusable(pub String);

impl std::fmt::Display for Unusable {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str(&self.0)
    }
}

impl std::error::Error for Unusable {}

pub struct Client {
    channel: BufReader<Box<dyn Channel>>,
    /// It keeps a line's start while a read times out.
    line: Vec<u8>,
}

/// A key as a meta command takes it. `None` for a binary key that is too long for that.
pub fn meta_key(key: &[u8]) -> Option<Vec<u8>> {
    let is_binary = key.iter().any(|byte| b" \r\n\0".contains(byte));
    let (token, encoding): (_, &[u8]) = if is_binary { (encode_key(key), b" b") } else { (key.into(), b"") };
    (1..=MAX_KEY_LEN).contains(&token.len()).then(|| [&token, encoding].concat())
}

/// Whether the call that failed may be repeated.
fn is_timeout(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut)
}

/// The system's own words are "Resource temporarily unavailable".
fn name_timeout(error: io::Error) -> io::Error {
    if is_timeout(&error) { io::Error::new(error.kind(), "it has stopped answering") } else { error }
}

pub fn unexpected(line: &[u8]) -> anyhow::Error {
    anyhow::anyhow!("it answered `{}`", line[..line.len().min(80)].escape_ascii())
}

impl Client {
    /// Also logs in.
    pub fn connect(dial: &dyn Dial, credentials: &Credentials) -> Result<Self> {
        let mut client = Self {
            channel: BufReader::with_capacity(READ_BUFFER, dial.dial(credentials)?),
            line: Vec::new(),
        };
        let closed = "it may need tls:, or be a proxy or have SASL, neither of which can be used";
        // Before a login, memcached 1.6.45 closes a connection that sends a short line.
        let mut reply = client.ask(format!("{:32}\r\n", "mn").as_bytes()).context(closed)?;
        if reply.starts_with(b"CLIENT_ERROR unauthenticated") {
            let login = credentials.login.as_ref();
            let login = login
                .ok_or_else(|| Unusable(format!("it needs a login, from {}", credentials.login_option)))?;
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
        self.channel.by_ref().take(room).read_until(b'\n', &mut self.line).map_err(name_timeout)?;
        if self.line.pop() != Some(b'\n') {
            let is_endless = self.line.len() + 1 >= MAX_LINE_LEN;
            let cause = if is_endless { "it sent an endless line" } else { "it closed the connection" };
            return Err(io::Error::new(ErrorKind::UnexpectedEof, cause));
        }
        self.line.pop_if(|byte| *byte == b'\r');
        Ok(std::mem::take(&mut self.line))
    }

    pub fn ask(&mut self, request: &[u8]) -> io::Result<Vec<u8>> {
        self.send(request).and_then(|()| self.line())
    }

    /// For a command that takes long. `None` if it has not answered within about `timeout`.
    pub fn ask_within(&mut self, request: &[u8], timeout: Duration) -> io::Result<Option<Vec<u8>>> {
        let started = time::now();
        self.send(request)?;
        while time::since(started) < timeout {
            match self.line() {
                Err(error) if is_timeout(&error) => {}
                line => return line.map(Some),
            }
        }
        Ok(None)
    }

    /// Empty if the server lacks the group.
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

    /// Reads a value and its line end, in parts.
    pub fn value(&mut self, len: usize, mut take: impl FnMut(&[u8])) -> Result<()> {
        let mut left = len;
        while left > 0 {
            let buffered = self.channel.fill_buf().map_err(name_timeout)?;
            let taken = buffered.len().min(left);
            ensure!(taken > 0, "it closed the connection");
            take(&buffered[..taken]);
            self.channel.consume(taken);
            left -= taken;
        }
        ensure!(self.line()?.is_empty(), "it sent a value of another length than it said");
        Ok(())
    }
}
