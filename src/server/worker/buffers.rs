//! Per-worker read and write buffers, which connections borrow for one round. Between rounds a connection
//! keeps only its unprocessed or unsent bytes, so an idle one holds no buffer.

use std::io;
use std::ops::Range;

use crate::protocol::ReplyBuffer;

const MAX_READ: usize = 32 << 10;
/// A partial request longer than this stays in the connection's own buffer. Copying it into the shared
/// one on every read would take quadratic time.
const MAX_CARRY_OVER: usize = 16 << 10;
/// Once a round has read this many bytes, no more connections join it.
const MAX_ROUND_BYTES: usize = 32 << 10;

const MAX_POOLED_BYTES: usize = 512 << 10;

/// The bytes read by all connections in one round, back to back.
pub struct ReadBuffer {
    bytes: Box<[u8]>,
    used: usize,
}

impl ReadBuffer {
    pub fn new() -> Self {
        Self { bytes: vec![0; MAX_ROUND_BYTES + MAX_CARRY_OVER + MAX_READ].into(), used: 0 }
    }

    pub fn is_full(&self) -> bool {
        self.used > MAX_ROUND_BYTES
    }

    /// Every [`Input`] must have been released first.
    pub fn clear(&mut self) {
        self.used = 0;
    }
}

/// One connection's unprocessed bytes.
#[derive(Default)]
pub struct Input {
    own: Vec<u8>,
    /// A range of the shared [`ReadBuffer`] if `is_borrowed`, and otherwise of `own`.
    unprocessed: Range<usize>,
    is_borrowed: bool,
}

impl Input {
    pub fn is_empty(&self) -> bool {
        self.unprocessed.is_empty()
    }

    pub fn memory(&self) -> usize {
        self.own.capacity()
    }

    #[inline]
    pub fn bytes<'a>(&'a self, read_buffer: &'a ReadBuffer) -> &'a [u8] {
        &(if self.is_borrowed { &read_buffer.bytes[..] } else { &self.own })[self.unprocessed.clone()]
    }

    /// Must not be called while the shared buffer is borrowed.
    pub fn own_bytes(&self) -> &[u8] {
        &self.own[self.unprocessed.clone()]
    }

    /// Discards all but the last `left` bytes.
    #[inline]
    pub fn keep_last(&mut self, left: usize) {
        self.unprocessed.start = self.unprocessed.end - left;
    }

    /// Appends what `read` returns, and returns its length. `read_buffer` must not be full.
    #[inline(always)]
    pub fn fill(
        &mut self,
        read_buffer: &mut ReadBuffer,
        read: impl FnOnce(&mut [u8]) -> io::Result<usize>,
    ) -> io::Result<usize> {
        let (spare, kept) = (&mut read_buffer.bytes[read_buffer.used..], self.unprocessed.len());
        if kept > MAX_CARRY_OVER {
            let received = read(&mut spare[..MAX_READ])?;
            self.extend(&spare[..received]);
            return Ok(received);
        }
        let received = read(&mut spare[kept..kept + MAX_READ])?;
        if received > 0 {
            spare[..kept].copy_from_slice(&self.own[self.unprocessed.clone()]);
            let unprocessed = read_buffer.used..read_buffer.used + kept + received;
            read_buffer.used = unprocessed.end;
            *self = Self { own: Vec::new(), unprocessed, is_borrowed: true };
        }
        Ok(received)
    }

    /// Must not be called while the shared buffer is borrowed.
    pub fn extend(&mut self, bytes: &[u8]) {
        self.own.drain(..self.unprocessed.start);
        self.own.extend_from_slice(bytes);
        self.unprocessed = 0..self.own.len();
    }

    /// Copies any leftover bytes out of the shared buffer. Also compacts `own` once more than half of it
    /// is processed.
    #[inline]
    pub fn release(&mut self, read_buffer: &ReadBuffer) {
        if self.is_borrowed || self.unprocessed.start > self.unprocessed.len() {
            let own = self.bytes(read_buffer).to_vec();
            *self = Self { unprocessed: 0..own.len(), own, is_borrowed: false };
        }
    }
}

/// A bounded pool of empty reply buffers.
#[derive(Default)]
pub struct WriteBufferPool {
    buffers: Vec<ReplyBuffer>,
    memory: usize,
}

impl WriteBufferPool {
    #[inline]
    pub fn take(&mut self) -> ReplyBuffer {
        let buffer = self.buffers.pop().unwrap_or_default();
        self.memory -= buffer.capacity();
        buffer
    }

    /// If `buffer` is under half full, returns its allocation to the pool and leaves an exact-size copy
    /// of the unsent bytes.
    #[inline]
    pub fn release(&mut self, buffer: &mut ReplyBuffer) {
        if buffer.len() < buffer.capacity() / 2 {
            let mut spare = std::mem::replace(buffer, ReplyBuffer::from(&buffer[..]));
            if self.memory + spare.capacity() <= MAX_POOLED_BYTES {
                spare.clear();
                self.memory += spare.capacity();
                self.buffers.push(spare);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn inputs_that_share_a_read_buffer_keep_their_own_bytes_in_order() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut read_buffer = ReadBuffer::new();
        let mut inputs: [(Input, Vec<u8>); 3] = Default::default();
        for _ in 0..500 {
            for (input, plain) in &mut inputs {
                let mut arrived = vec![0; [0, 10, 5000, MAX_READ][random.usize(..4)]];
                random.fill(&mut arrived);
                if !read_buffer.is_full() {
                    input.fill(&mut read_buffer, |spare| io::Read::read(&mut &arrived[..], spare)).unwrap();
                    plain.extend(arrived);
                }
            }
            for (input, plain) in &mut inputs {
                assert!(input.bytes(&read_buffer) == plain);
                plain.drain(..[0, random.usize(..=plain.len()), plain.len()][random.usize(..3)]);
                input.keep_last(plain.len());
                input.release(&read_buffer);
                assert!(!plain.is_empty() || input.memory() == 0);
            }
            read_buffer.clear();
        }
    }

    #[test]
    fn the_write_pool_is_bounded_and_keeps_unsent_bytes() {
        let mut write_pool = WriteBufferPool::default();
        for unsent in [&b""[..], b"END\r\n"].repeat(20) {
            let mut buffer = ReplyBuffer::from(&[0; 48 << 10][..]);
            buffer.clear();
            buffer.put(unsent);
            write_pool.release(&mut buffer);
            assert_eq!((&buffer[..], buffer.capacity()), (unsent, unsent.len()));
        }
        assert_eq!(write_pool.buffers.len(), MAX_POOLED_BYTES / (48 << 10));
        assert!(write_pool.take().is_empty());
    }
}
