//! Splits a command line into tokens, and parses numbers.

use crate::simd;

/// Tokens are separated by runs of spaces, and by nothing else.
#[derive(Clone)]
pub struct Tokens<'a> {
    rest: &'a [u8],
}

impl<'a> Tokens<'a> {
    /// `line` may still have its line end.
    #[inline(always)]
    pub fn new(line: &'a [u8]) -> Self {
        let line = line.strip_suffix(b"\n").map_or(line, |line| line.strip_suffix(b"\r").unwrap_or(line));
        Self { rest: skip_spaces(line) }
    }

    /// Continues from the result of [`Tokens::rest`].
    #[inline(always)]
    pub fn resume(rest: &'a [u8]) -> Self {
        Self { rest }
    }

    /// From the next token to the end of the line.
    #[inline(always)]
    pub fn rest(&self) -> &'a [u8] {
        self.rest
    }

    #[inline]
    pub fn ends_in_noreply(&self) -> bool {
        let end = self.rest.iter().rposition(|&byte| byte != b' ').map_or(0, |last| last + 1);
        matches!(self.rest[..end].strip_suffix(b"noreply"), Some([] | [.., b' ']))
    }
}

impl<'a> Iterator for Tokens<'a> {
    type Item = &'a [u8];

    #[inline(always)]
    fn next(&mut self) -> Option<&'a [u8]> {
        // Most flags and many numbers are one byte.
        let (token, rest) = match self.rest {
            [] => return None,
            [_] => (self.rest, &[][..]),
            [_, b' ', rest @ ..] => (&self.rest[..1], rest),
            _ => self.rest.split_at(find(self.rest, b' ', 0)),
        };
        self.rest = skip_spaces(rest);
        Some(token)
    }
}

#[inline(always)]
fn skip_spaces(mut bytes: &[u8]) -> &[u8] {
    while let [b' ', rest @ ..] = bytes {
        bytes = rest;
    }
    bytes
}

/// The index of the first space or control character, or the length if there is none.
#[inline(always)]
pub fn find_blank(bytes: &[u8]) -> usize {
    find(bytes, 0, b' ')
}

#[inline(always)]
pub fn find_line_feed(bytes: &[u8]) -> usize {
    find(bytes, b'\n', 0)
}

/// The index of the first byte with `byte ^ flip <= limit`, or the length. Uses inline SIMD, since tokens
/// are too short to amortize a call to `memchr`.
#[inline(always)]
fn find(bytes: &[u8], flip: u8, limit: u8) -> usize {
    if let Some([first, second, ..]) = bytes.get(..32).map(|start| start.as_chunks().0) {
        let found = simd::at_most(first, flip, limit) | simd::at_most(second, flip, limit) << 16;
        if found != 0 {
            return found.trailing_zeros() as usize;
        }
    }
    find_slow(bytes, flip, limit)
}

#[inline(never)]
fn find_slow(bytes: &[u8], flip: u8, limit: u8) -> usize {
    let Some(last_chunk) = bytes.len().checked_sub(16) else {
        return bytes.iter().position(|&byte| byte ^ flip <= limit).unwrap_or(bytes.len());
    };
    let mut start = 0;
    loop {
        // The last chunk overlaps the one before it.
        let found = bytes[start..].first_chunk().map_or(0, |chunk| simd::at_most(chunk, flip, limit));
        if found != 0 || start == last_chunk {
            return start + (found | 1 << 16).trailing_zeros() as usize;
        }
        start = last_chunk.min(start + 16);
    }
}

#[inline(always)]
pub fn unsigned<T: TryFrom<u64>>(token: &[u8]) -> Option<T> {
    let digits = Some(token.strip_prefix(b"+").unwrap_or(token)).filter(|digits| !digits.is_empty())?;
    if digits.len() < 20 {
        // Up to 19 digits cannot overflow a `u64`.
        let push =
            |number: u64, &byte: &u8| byte.is_ascii_digit().then(|| number * 10 + u64::from(byte - b'0'));
        return digits.iter().try_fold(0, push)?.try_into().ok();
    }
    long_unsigned(digits)?.try_into().ok()
}

#[cold]
fn long_unsigned(digits: &[u8]) -> Option<u64> {
    let push =
        |number: u64, &byte| number.checked_mul(10)?.checked_add(char::from(byte).to_digit(10)?.into());
    digits.iter().try_fold(0, push)
}

#[inline(always)]
pub fn exptime(token: &[u8]) -> Option<i64> {
    match token.strip_prefix(b"-") {
        Some(digits) => unsigned::<i64>(digits).map(|number| -number),
        None => unsigned(token),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tokens_match_a_plain_split() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let line: Vec<u8> =
                (0..random.usize(..40)).map(|_| b" !\x1f\xa0\0abc"[random.usize(..8)]).collect();
            assert!(
                Tokens::new(&line).eq(line.split(|&byte| byte == b' ').filter(|token| !token.is_empty()))
            );
            assert_eq!(find_blank(&line), line.iter().take_while(|&&byte| byte > b' ').count());
        }
    }

    #[test]
    fn numbers_that_do_not_fit_are_refused() {
        assert_eq!(unsigned::<u64>(b"18446744073709551615"), Some(u64::MAX));
        assert_eq!([&b"18446744073709551616"[..], b"", b"+", b"-1", b"1x"].map(unsigned::<u64>), [None; 5]);
        assert_eq!((unsigned::<u32>(b"4294967296"), exptime(b"-5")), (None, Some(-5)));
    }
}
