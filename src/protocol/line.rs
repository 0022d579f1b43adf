//! A short part of a reply. It has its room beforehand, so a word costs little more than its bytes.

use crate::memory::short;
use crate::store::LONGEST_KEY;

/// A key, and three numbers with the words between them.
pub const LONGEST: usize = LONGEST_KEY + 70;

pub struct Line<'a> {
    room: &'a mut [u8],
    len: usize,
}

impl<'a> Line<'a> {
    #[inline(always)]
    pub fn new(room: &'a mut [u8]) -> Self {
        Self { room: &mut room[..LONGEST], len: 0 }
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline(always)]
    pub fn put(&mut self, bytes: &[u8]) -> &mut Self {
        short::copy(&mut self.room[self.len..][..bytes.len()], bytes);
        self.len += bytes.len();
        self
    }

    #[inline(always)]
    pub fn number(&mut self, number: impl itoa::Integer + TryInto<u16>) -> &mut Self {
        // A copy of a known length is a few instructions; any other is a call.
        let digit = |digit: u16| b'0' + digit as u8;
        match number.try_into() {
            Ok(small @ ..10) => self.put(&[digit(small)]),
            Ok(small @ ..100) => self.put(&[digit(small / 10), digit(small % 10)]),
            Ok(small @ ..1000) => self.put(&[digit(small / 100), digit(small / 10 % 10), digit(small % 10)]),
            _ => self.put(itoa::Buffer::new().format(number).as_bytes()),
        }
    }
}
