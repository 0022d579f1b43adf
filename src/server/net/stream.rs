//! A non-blocking client socket, plain or TLS.
//!
//! The common read and write paths are inlined down to the system call, because after a system call the
//! CPU mispredicts the return from every function entered before it.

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

use super::Transport;

/// The most reply data that rustls may buffer: two records. The buffer budget does not count it.
const TLS_BUFFER: usize = 32 << 10;
/// Bounds the work in one read, even if the records carry no application data.
const MAX_TLS_READS: usize = 16;

pub struct Stream {
    socket: Socket,
    tls: Option<Box<ServerConnection>>,
    /// Polling is edge-triggered, so this stays set until a read drains the socket.
    is_readable: bool,
    /// EOF may be queued behind unread data, and will not raise another event.
    has_hung_up: bool,
}

impl Stream {
    pub fn new(socket: Socket, tls: Option<Arc<ServerConfig>>) -> io::Result<Self> {
        let mut tls = tls.map(ServerConnection::new).transpose().map_err(io::Error::other)?.map(Box::new);
        if let Some(tls) = &mut tls {
            tls.set_buffer_limit(Some(TLS_BUFFER));
        }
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

    #[inline(always)]
    fn record_read(&mut self, received: io::Result<usize>, capacity: usize) -> io::Result<usize> {
        match received {
            Ok(0) => Err(ErrorKind::UnexpectedEof.into()),
            Ok(received) => {
                // A short read means the socket is drained, which saves a call that would block.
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
}

impl Transport for Stream {
    #[inline]
    fn is_readable(&self) -> bool {
        self.is_readable
    }

    #[inline]
    fn plain(&self) -> Option<BorrowedFd<'_>> {
        self.tls.is_none().then(|| self.socket.as_fd())
    }

    fn is_handshaking(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.is_handshaking())
    }

    #[inline(always)]
    fn receive(&mut self, buffers: &mut [IoSliceMut]) -> io::Result<usize> {
        let capacity: usize = buffers.iter().map(|buffer| buffer.len()).sum();
        let received = match (&mut self.tls, buffers) {
            (None, [buffer]) => recv(&self.socket, &mut buffer[..], RecvFlags::empty())
                .map(|(received, _)| received)
                .map_err(io::Error::from),
            (None, buffers) => self.socket.read_vectored(buffers),
            (Some(tls), buffers) => decrypt(tls, &mut self.socket, buffers),
        };
        self.record_read(received, capacity)
    }

    /// What a Unix socket holds counts against its sender's buffer, which may be small.
    fn can_peek(&self) -> bool {
        self.tls.is_none() && self.socket.local_addr().is_ok_and(|address| !address.is_unix())
    }

    fn peek(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let peeked = recv(&self.socket, &mut *buffer, RecvFlags::PEEK).map(|(peeked, _)| peeked);
        self.record_read(peeked.map_err(io::Error::from), buffer.len())
    }

    fn discard(&mut self, len: usize) -> io::Result<()> {
        self.socket.read_exact(&mut vec![0; len])
    }

    #[inline(always)]
    fn send(&mut self, slices: &[IoSlice]) -> io::Result<usize> {
        self.flush()?;
        match (&mut self.tls, slices) {
            (None, [slice]) => Ok(send(&self.socket, slice, SendFlags::empty())?),
            (None, slices) => self.socket.write_vectored(slices),
            (Some(tls), slices) => tls.writer().write_vectored(slices),
        }
    }

    #[inline(always)]
    fn flush(&mut self) -> io::Result<()> {
        self.tls.as_mut().map_or(Ok(()), |tls| send_records(tls, &mut self.socket))
    }

    /// Sends TLS `close_notify` if that does not block, then shuts down the write side.
    fn close(&mut self) {
        if let Some(tls) = &mut self.tls
            && !tls.is_handshaking()
        {
            tls.send_close_notify();
        }
        self.flush().ok();
        // Closing with unread input sends RST. Send FIN first, so the client sees a clean end.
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

/// Like [`Read::read_vectored`]. Also drives the handshake, whose output is sent by the next flush.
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
        tls.process_new_packets()
            .inspect_err(super::tls::limits::explain)
            .map_err(|error| io::Error::new(ErrorKind::InvalidData, error))?;
    }
    Err(ErrorKind::Interrupted.into())
}
