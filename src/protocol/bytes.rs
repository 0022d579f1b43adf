//! A growing run of bytes that is cheaper to append to than a `Vec`, since its room is a plain slice.

use std::io;
use std::ops::Deref;

#[derive(Default)]
pub struct Bytes {
    room: Box<[u8]>,
    len: usize,
}

impl Bytes {
    const SMALLEST: usize = 1 << 10;

    pub fn capacity(&self) -> usize {
        self.room.len()
    }

    pub fn clear(&mut self) {
        self.len = 0;
    }

    /// The `len` bytes that follow the contents. [`Bytes::claim`] adds them.
    #[inline(always)]
    pub fn room(&mut self, len: usize) -> &mut [u8] {
        if self.room[self.len..].len() < len {
            return &mut self.grow(len)[..len];
        }
        &mut self.room[self.len..][..len]
    }

    #[inline(always)]
    pub fn claim(&mut self, len: usize) {
        self.len += len;
    }

    #[inline(always)]
    pub fn put(&mut self, bytes: &[u8]) {
        self.room(bytes.len())[..bytes.len()].copy_from_slice(bytes);
        self.claim(bytes.len());
    }

    #[cold]
    fn grow(&mut self, len: usize) -> &mut [u8] {
        let mut room = Vec::from(std::mem::take(&mut self.room));
        let capacity = (self.len + len).max(room.len() * 3 / 2).max(Self::SMALLEST);
        room.reserve_exact(capacity - room.len());
        room.resize(capacity, 0);
        self.room = room.into();
        &mut self.room[self.len..][..len]
    }
}

impl From<&[u8]> for Bytes {
    fn from(bytes: &[u8]) -> Self {
        Self { room: bytes.into(), len: bytes.len() }
    }
}

impl Deref for Bytes {
    type Target = [u8];

    #[inline(always)]
    fn deref(&self) -> &[u8] {
        &self.room[..self.len]
    }
}

impl io::Write for Bytes {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.put(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
