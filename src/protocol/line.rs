//! Formats one short reply line into space reserved in advance, so that appends never grow the buffer.

use crate::memory::short_key;
use crate::store::MAX_KEY_LEN;

/// Enough for a key, three numbers and the text between them.
pub const MAX_LEN: usize = MAX_KEY_LEN + 70;

/// For each number below 1000, its digits padded to three bytes, then their count. A fixed-size copy
/// needs no `memcpy` call. Kept over `itoa` by measurement: the reply to a hit with a 100-byte value
/// takes 126 instructions instead of 163, and about 6% less time.
static SMALL_NUMBERS: [[u8; 4]; 1000] = {
    let mut table = [[0; 4]; 1000];
    let mut number = 0;
    while number < table.len() {
        let mut entry = if number < 10 { [0; 4] } else { table[number / 10] };
        entry[entry[3] as usize] = b'0' + (number % 10) as u8;
        entry[3] += 1;
        table[number] = entry;
        number += 1;
    }
    table
};

pub struct LineWriter<'a> {
    buffer: &'a mut [u8],
    len: usize,
}

impl<'a> LineWriter<'a> {
    #[inline(always)]
    pub fn new(buffer: &'a mut [u8]) -> Self {
        Self { buffer: &mut buffer[..MAX_LEN], len: 0 }
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline(always)]
    pub fn put(&mut self, bytes: &[u8]) -> &mut Self {
        short_key::copy(&mut self.buffer[self.len..][..bytes.len()], bytes);
        self.len += bytes.len();
        self
    }

    #[inline(always)]
    pub fn number(&mut self, number: impl itoa::Integer + TryInto<u16>) -> &mut Self {
        let Some(&[digits @ .., len]) =
            number.try_into().ok().and_then(|small| SMALL_NUMBERS.get(usize::from(small)))
        else {
            return self.put(itoa::Buffer::new().format(number).as_bytes());
        };
        self.buffer[self.len..][..digits.len()].copy_from_slice(&digits);
        self.len += usize::from(len);
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_are_written_in_decimal() {
        for number in (0..1100).chain([65_535, 65_536, u64::MAX]) {
            let mut buffer = [b'?'; MAX_LEN];
            let len = LineWriter::new(&mut buffer).put(b"<").number(number).put(b">").len();
            assert_eq!(&buffer[..len], format!("<{number}>").as_bytes());
        }
    }
}
