//! Splits a key into words, and skips what is lexically an identifier.
//!
//! A token is a run of ASCII letters and digits, so any other byte is a separator.
//!
//! | token | word |
//! |---|---|
//! | `user`, `user42` | `user` |
//! | `cache8fj3k2`, or over 24 letters | the stem `cach`: an identifier may follow with no separator |
//! | `42`, `9f3a`, `a1`, `x7Kq` | none |

use std::ops::Range;

const STEM_LEN: usize = 4;
const MAX_WORD_LEN: usize = 24;
/// Counters and row numbers are shorter than this. Hashes and random tokens are not.
pub const LONG_IDENTIFIER: usize = 16;

#[derive(Clone, Debug)]
pub struct Word {
    pub hash: u32,
    pub span: Range<usize>,
}

/// The words of `key`, from the first token that starts at or after `position`.
#[inline(always)]
pub fn words(key: &[u8], mut position: usize) -> impl Iterator<Item = (Word, usize)> {
    let end_of = |start: usize, is_part: fn(&u8) -> bool| {
        start + key[start..].iter().take_while(|byte| is_part(byte)).count()
    };
    std::iter::from_fn(move || {
        loop {
            let start = position + key[position..].iter().position(u8::is_ascii_alphanumeric)?;
            let letters_end = end_of(start, u8::is_ascii_alphabetic);
            let digits_end = end_of(letters_end, u8::is_ascii_digit);
            position = end_of(digits_end, u8::is_ascii_alphanumeric);

            let letters = &key[start..letters_end];
            let is_mixed = position > digits_end;
            let len = if letters.len() >= STEM_LEN {
                if is_mixed || letters.len() > MAX_WORD_LEN { STEM_LEN } else { letters.len() }
            } else if is_mixed || (position > letters_end && letters.iter().all(u8::is_ascii_hexdigit)) {
                continue;
            } else {
                letters.len()
            };
            let hash = letters[..len].iter().fold(0, |hash, &letter| combine(hash, letter.into()));
            return Some((Word { hash, span: start..start + len }, position));
        }
    })
}

/// One step of a hash that is the same in every process and release: snapshots hold its results.
#[inline(always)]
pub fn combine(hash: u32, value: u32) -> u32 {
    (hash.rotate_left(5) ^ value).wrapping_mul(0x9e37_79b9)
}

pub fn has_words(key: &[u8]) -> bool {
    words(key, 0).next().is_some()
}

/// All that decides a key's family, without the key's text: for recorded traces.
#[derive(Clone, Copy, Default)]
pub struct Outline([u16; 12]);

impl Outline {
    pub fn of(key: &[u8]) -> Self {
        let (mut outline, mut end, mut count) = (Self::default(), 0, 0);
        for ((word, _), hash) in words(key, 0).zip(&mut outline.0[..11]) {
            (*hash, end, count) = (((word.hash >> 16) as u16).max(2), word.span.end, count + 1);
        }
        outline.0[count] = u16::from(key.len() - end >= LONG_IDENTIFIER);
        outline
    }

    /// A hash of each word, and one more value if a long identifier ends the key.
    pub fn parts(&self) -> impl Iterator<Item = u16> {
        self.0.into_iter().take_while(|&part| part != 0)
    }
}
