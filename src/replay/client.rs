//! A text-protocol client.

use std::io::{self, BufRead, BufReader, BufWriter, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, anyhow, bail, ensure};

use super::Item;
use crate::trace::Operation;

const BUFFER_SIZE: usize = 1 << 16;
const VALUE_END: &[u8] = b"\r\nEND\r\n";
const MAX_LINE_LEN: u64 = 1024;
/// The protocol reads a longer expiry as a Unix time.
const MAX_RELATIVE_EXPIRY: u32 = 30 * 86_400;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reply {
    Hit,
    Miss,
    Done,
    Refused,
}

/// A socket with an overall deadline, which a slow trickle of bytes cannot extend.
struct DeadlineStream {
    socket: Arc<TcpStream>,
    deadline: Instant,
    last_read: Instant,
}

impl DeadlineStream {
    fn check(&self) -> io::Result<()> {
        if Instant::now() < self.deadline { Ok(()) } else { Err(ErrorKind::TimedOut.into()) }
    }
}

impl Read for DeadlineStream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.check().and_then(|()| (&*self.socket).read(buffer));
        self.last_read = Instant::now();
        read
    }
}

impl Write for DeadlineStream {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.check().and_then(|()| (&*self.socket).write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub struct Client {
    reader: BufReader<DeadlineStream>,
    writer: BufWriter<DeadlineStream>,
    timeout: Duration,
    max_value_size: u32,
    line: Vec<u8>,
    value: Vec<u8>,
    /// For the value that a key should have.
    expected: Vec<u8>,
}

impl Client {
    pub fn connect(server: &str, timeout: Duration, max_value_size: u32) -> anyhow::Result<Self> {
        let mut socket = Err(ErrorKind::AddrNotAvailable.into());
        for address in server.to_socket_addrs().context("cannot resolve it as HOST:PORT")? {
            socket = socket.or_else(|_| TcpStream::connect_timeout(&address, timeout));
        }
        let socket = Arc::new(socket.context("cannot connect")?);
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(timeout))?;
        socket.set_write_timeout(Some(timeout))?;
        let timed = |socket| DeadlineStream { socket, deadline: Instant::now(), last_read: Instant::now() };
        Ok(Self {
            reader: BufReader::with_capacity(BUFFER_SIZE, timed(socket.clone())),
            writer: BufWriter::with_capacity(BUFFER_SIZE, timed(socket)),
            timeout,
            max_value_size,
            line: Vec::new(),
            value: Vec::new(),
            expected: Vec::new(),
        })
    }

    /// The next batch must be sent, or its replies read, within the timeout from now.
    pub fn start_timeout(&mut self) {
        let deadline = Instant::now() + self.timeout;
        (self.reader.get_mut().deadline, self.writer.get_mut().deadline) = (deadline, deadline);
    }

    /// When the latest reply was read from the socket.
    pub fn last_read(&self) -> Instant {
        self.reader.get_ref().last_read
    }

    pub fn send<'a>(&mut self, mut items: impl Iterator<Item = &'a Item>) -> anyhow::Result<()> {
        self.start_timeout();
        items.try_for_each(|item| self.write(item)).and_then(|()| self.writer.flush()).map_err(describe_error)
    }

    fn write(&mut self, item: &Item) -> io::Result<()> {
        let (key, size) = (item.key.as_bytes(), item.request.size);
        let command = match item.request.operation {
            Operation::Read | Operation::Probe => return put(&mut self.writer, [b"get ", key, b"\r\n"]),
            Operation::Set if size <= self.max_value_size => "set",
            Operation::Add if size <= self.max_value_size => "add",
            Operation::Replace if size <= self.max_value_size => "replace",
            // A value too large to send must still invalidate the old one.
            _ => return put(&mut self.writer, [b"delete ", key, b"\r\n"]),
        };
        // The flags repeat the size, so that a truncated value is detected.
        let [mut size_digits, mut expiry_digits] = [itoa::Buffer::new(); 2];
        let (len, expiry) =
            (size_digits.format(size).as_bytes(), expiry_digits.format(expiry(item.request.ttl)).as_bytes());
        put(&mut self.writer, [command.as_bytes(), b" ", key, b" ", len, b" ", expiry, b" ", len, b"\r\n"])?;
        put(&mut self.writer, [item.value(size, &mut self.expected), b"\r\n"])
    }

    /// Reads the reply to the next item that was sent, and checks any value in it.
    pub fn receive(&mut self, item: &Item) -> anyhow::Result<Reply> {
        let (operation, too_large) = (item.request.operation, item.request.size > self.max_value_size);
        self.read_line()?;
        Ok(match (operation, self.line.as_slice()) {
            (Operation::Read | Operation::Probe, b"END") => Reply::Miss,
            (Operation::Read | Operation::Probe, _) => self.check_value(item).map(|()| Reply::Hit)?,
            (Operation::Delete, b"DELETED" | b"NOT_FOUND") => Reply::Done,
            (Operation::Delete, _) => bail!(self.unexpected(item)),
            (_, b"DELETED" | b"NOT_FOUND") if too_large => Reply::Refused,
            (_, b"STORED") | (Operation::Add | Operation::Replace, b"NOT_STORED") => Reply::Done,
            (_, line) if line == b"NOT_STORED" || line.starts_with(b"SERVER_ERROR") => Reply::Refused,
            _ => bail!(self.unexpected(item)),
        })
    }

    fn check_value(&mut self, item: &Item) -> anyhow::Result<()> {
        let (flags, size) = value_header(&self.line, &item.key).with_context(|| self.unexpected(item))?;
        let wrong = || format!("wrong value for key {}", item.key);
        ensure!(flags == size, "{}: it has {size} bytes, and its flags say {flags}", wrong());
        ensure!(size <= self.max_value_size.max(item.request.size), "{}: it has {size} bytes", wrong());
        self.value.resize(size as usize, 0);
        self.reader.read_exact(&mut self.value).map_err(describe_error)?;
        ensure!(self.value == item.value(size, &mut self.expected), "{}: it is not what was stored", wrong());
        if self.reader.buffer().starts_with(VALUE_END) {
            self.reader.consume(VALUE_END.len());
            return Ok(());
        }
        for expected in ["", "END"] {
            self.read_line()?;
            ensure!(self.line == expected.as_bytes(), self.unexpected(item));
        }
        Ok(())
    }

    fn read_line(&mut self) -> anyhow::Result<()> {
        self.line.clear();
        let length = (&mut self.reader)
            .take(MAX_LINE_LEN)
            .read_until(b'\n', &mut self.line)
            .map_err(describe_error)?;
        if length == 0 {
            return Err(describe_error(ErrorKind::UnexpectedEof.into()));
        }
        self.line.truncate(self.line.strip_suffix(b"\r\n").map_or(length, <[u8]>::len));
        Ok(())
    }

    fn unexpected(&self, item: &Item) -> String {
        format!(
            "unexpected reply `{}` for key {}",
            self.line[..self.line.len().min(80)].escape_ascii(),
            item.key
        )
    }
}

#[inline]
fn put<const N: usize>(writer: &mut impl Write, parts: [&[u8]; N]) -> io::Result<()> {
    parts.into_iter().try_for_each(|part| writer.write_all(part))
}

/// The flags and the size in `VALUE key flags size`.
fn value_header(line: &[u8], key: &str) -> Option<(u32, u32)> {
    let numbers = line.strip_prefix(b"VALUE ")?.strip_prefix(key.as_bytes())?.strip_prefix(b" ")?;
    let (flags, size) = numbers.split_at(numbers.iter().position(|&byte| byte == b' ')?);
    let number = |digits: &[u8]| {
        let push =
            |number: u32, &digit: &u8| number.checked_mul(10)?.checked_add(char::from(digit).to_digit(10)?);
        digits.iter().try_fold(0, push).filter(|_| !digits.is_empty())
    };
    Some((number(flags)?, number(&size[1..])?))
}

pub fn expiry(ttl: Option<NonZeroU32>) -> u64 {
    match ttl.map_or(0, NonZeroU32::get) {
        ttl @ ..=MAX_RELATIVE_EXPIRY => ttl.into(),
        ttl => (SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() + u64::from(ttl))
            .min(i32::MAX as u64),
    }
}

fn describe_error(error: io::Error) -> anyhow::Error {
    match error.kind() {
        ErrorKind::WouldBlock | ErrorKind::TimedOut => anyhow!("it did not answer within --timeout"),
        ErrorKind::UnexpectedEof | ErrorKind::BrokenPipe | ErrorKind::ConnectionReset => {
            anyhow!("it closed the connection")
        }
        _ => error.into(),
    }
}
