//! A client's socket, plain or under TLS. Nothing here blocks.
//!
//! The usual read and write are system calls made in line. After one, the processor mispredicts each
//! return to a function that was running before it.

use std::io::{self, BufRead, ErrorKind, IoSlice, IoSliceMut, Read, Write};
use std::net::Shutdown;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Arc;

use mio::event::Event;
use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};
use rustix::net::{RecvFlags, SendFlags, recv, send};
use rustls::{ServerConfig, ServerConnection};
use socket2::Socket;

/// What TLS may hold of a reply, outside the bound on buffers: two records.
const TLS_BUFFER: usize = 32 << 10;
/// Bounds the work of one read, whatever records come.
const MAX_TLS_READS: usize = 16;

pub struct Stream {
    socket: Socket,
    tls: Option<Box<ServerConnection>>,
    /// The system reports only what is new, so this stays set until a read has found the end.
    is_readable: bool,
    /// The end of the stream may wait behind the last bytes, and will not be reported again.
    has_hung_up: bool,
}

impl Stream {
    pub fn new(socket: Socket, tls: Option<Arc<ServerConfig>>) -> io::Result<Self> {
        let mut tls = tls.map(ServerConnection::new).transpose().map_err(io::Error::other)?.map(Box::new);
        tls.iter_mut().for_each(|tls| tls.set_buffer_limit(Some(TLS_BUFFER)));
        Ok(Self { socket, tls, is_readable: false, has_hung_up: false })
    }

    pub fn register(&self, registry: &Registry, token: Token) -> io::Result<()> {
        registry.register(
            &mut SourceFd(&self.socket.as_raw_fd()),
            token,
            Interest::READABLE | Interest::WRITABLE,
        )
    }

    #[inline]
    pub fn on_event(&mut self, event: &Event) {
        self.has_hung_up |= event.is_read_closed() || event.is_error();
        self.is_readable |= event.is_readable() || self.has_hung_up;
    }

    #[inline]
    pub fn is_readable(&self) -> bool {
        self.is_readable
    }

    /// The socket, unless TLS is in the way.
    #[inline]
    pub fn plain(&self) -> Option<BorrowedFd<'_>> {
        self.tls.is_none().then(|| self.socket.as_fd())
    }

    pub fn is_handshaking(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.is_handshaking())
    }

    /// Returns how many bytes came, which may be none. The stream's end is `UnexpectedEof`.
    #[inline(always)]
    pub fn receive(&mut self, buffers: &mut [IoSliceMut]) -> io::Result<usize> {
        let capacity: usize = buffers.iter().map(|buffer| buffer.len()).sum();
        let received = match (&mut self.tls, buffers) {
            (None, [buffer]) => recv(&self.socket, &mut buffer[..], RecvFlags::empty())
                .map(|(received, _)| received)
                .map_err(io::Error::from),
            (None, buffers) => self.socket.read_vectored(buffers),
            (Some(tls), buffers) => decrypt(tls, &mut self.socket, buffers),
        };
        match received {
            Ok(0) => Err(ErrorKind::UnexpectedEof.into()),
            Ok(received) => {
                // A short read has emptied the socket, and that saves a call to find it empty.
                self.is_readable = received == capacity || self.has_hung_up || self.tls.is_some();
                Ok(received)
            }
            Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {
                self.is_readable = error.kind() == ErrorKind::Interrupted;
                Ok(0)
            }
            Err(error) => Err(error),
        }
    }

    /// Returns how many bytes were taken. They are on their way once [`Stream::flush`] succeeds.
    #[inline(always)]
    pub fn send(&mut self, slices: &[IoSlice]) -> io::Result<usize> {
        self.flush()?;
        match (&mut self.tls, slices) {
            (None, [slice]) => Ok(send(&self.socket, slice, SendFlags::empty())?),
            (None, slices) => self.socket.write_vectored(slices),
            (Some(tls), slices) => tls.writer().write_vectored(slices),
        }
    }

    #[inline(always)]
    pub fn flush(&mut self) -> io::Result<()> {
        self.tls.as_mut().map_or(Ok(()), |tls| send_records(tls, &mut self.socket))
    }

    /// TLS says goodbye, if that needs no waiting.
    pub fn close(&mut self) {
        self.tls.iter_mut().filter(|tls| !tls.is_handshaking()).for_each(|tls| tls.send_close_notify());
        self.flush().ok();
        // Closing with input unread resets the connection. The client should see an orderly end first.
        self.socket.shutdown(Shutdown::Write).ok();
    }
}

fn send_records(tls: &mut ServerConnection, socket: &mut Socket) -> io::Result<()> {
    while tls.wants_write() {
        if tls.write_tls(socket)? == 0 {
            return Err(ErrorKind::WriteZero.into());
        }
    }
    Ok(())
}

/// As [`Read::read_vectored`]. It also drives the handshake, whose answers wait for the next flush.
fn decrypt(tls: &mut ServerConnection, socket: &mut Socket, buffers: &mut [IoSliceMut]) -> io::Result<usize> {
    for _ in 0..MAX_TLS_READS {
        let mut reader = tls.reader();
        match reader.fill_buf() {
            Ok(mut plain) => {
                let copied = plain.read_vectored(buffers)?;
                reader.consume(copied);
                return Ok(copied);
            }
            Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(error),
            Err(_) => {}
        }
        tls.read_tls(socket)?;
        tls.process_new_packets().map_err(|error| io::Error::new(ErrorKind::InvalidData, error))?;
    }
    Err(ErrorKind::Interrupted.into())
}
