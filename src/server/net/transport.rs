//! What a connection needs of its socket.

use std::io::{self, IoSlice, IoSliceMut};
use std::os::fd::BorrowedFd;

/// A byte stream that never blocks.
pub trait Transport {
    /// True from an event until a read finds nothing more.
    fn is_readable(&self) -> bool;

    /// Returns the bytes read, which may be 0. End of stream is `UnexpectedEof`.
    fn receive(&mut self, buffers: &mut [IoSliceMut]) -> io::Result<usize>;

    /// Whether some kilobytes can be left unread without stopping the peer from sending more.
    fn can_peek(&self) -> bool;

    /// Like [`Transport::receive`], but the bytes stay to be read. Only an event tells that more have come.
    fn peek(&mut self, buffer: &mut [u8]) -> io::Result<usize>;

    /// Drops the first `len` of the bytes that were peeked at.
    fn discard(&mut self, len: usize) -> io::Result<()>;

    /// Returns the bytes accepted, which may be buffered until [`Transport::flush`] succeeds. After `WouldBlock`,
    /// an event tells when to try again.
    fn send(&mut self, slices: &[IoSlice]) -> io::Result<usize>;

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }

    /// The socket, if replies may be written to it directly.
    fn plain(&self) -> Option<BorrowedFd<'_>> {
        None
    }

    fn is_handshaking(&self) -> bool {
        false
    }

    fn close(&mut self);
}
