//! An append-only byte buffer whose spare capacity is initialized, so a reply line can be formatted in
//! place with one capacity check and no `unsafe`.
//!
//! Kept over `Vec<u8>` by measurement: the reply to a hit (20-byte key, 100-byte value) takes 13 ns and
//! 126 instructions, against 16 ns and 176 with `Vec` and `itoa`, or 16 ns and 133 with `Vec` and the
//! digit table in `line.rs`.

use std::io;
use std::ops::Deref;

#[derive(Default)]
pub struct ReplyBuffer {
    buffer: Box<[u8]>,
    len: usize,
}

impl ReplyBuffer {
    const MIN_CAPACITY: usize = 1 << 10;

    pub fn capacity(&self) -> usize {
        self.buffer.len()
    }

    pub fn clear(&mut self) {
        self.len = 0;
    }

    /// The next `len` bytes of spare capacity, growing if needed. [`ReplyBuffer::commit`] appends what
    /// was written there.
    #[inline(always)]
    pub fn spare(&mut self, len: usize) -> &mut [u8] {
        if self.buffer[self.len..].len() < len {
            return &mut self.grow(len)[..len];
        }
        &mut self.buffer[self.len..][..len]
    }

    #[inline(always)]
    pub fn commit(&mut self, len: usize) {
        self.len += len;
    }

    #[inline(always)]
    pub fn put(&mut self, bytes: &[u8]) {
        self.spare(bytes.len())[..bytes.len()].copy_from_slice(bytes);
        self.commit(bytes.len());
    }

    #[cold]
    fn grow(&mut self, len: usize) -> &mut [u8] {
        let mut buffer = Vec::from(std::mem::take(&mut self.buffer));
        let capacity = (self.len + len).max(buffer.len() * 3 / 2).max(Self::MIN_CAPACITY);
        buffer.reserve_exact(capacity - buffer.len());
        buffer.resize(capacity, 0);
        self.buffer = buffer.into();
        &mut self.buffer[self.len..][..len]
    }
}

impl From<&[u8]> for ReplyBuffer {
    fn from(bytes: &[u8]) -> Self {
        Self { buffer: bytes.into(), len: bytes.len() }
    }
}

impl Deref for ReplyBuffer {
    type Target = [u8];

    #[inline(always)]
    fn deref(&self) -> &[u8] {
        &self.buffer[..self.len]
    }
}

impl io::Write for ReplyBuffer {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.put(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
