//! What a connection needs of its socket.

use std::io::{self, IoSlice, IoSliceMut};
use std::os::fd::BorrowedFd;

/// A byte stream that never blocks.
pub trait Transport {
    /// True from an event until a read finds nothing more.
    fn is_readable(&self) -> bool;

    /// Returns the bytes read, which may be 0. End of stream is `UnexpectedEof`.
    fn receive(&mut self, buffers: &mut [IoSliceMut]) -> io::Result<usize>;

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
