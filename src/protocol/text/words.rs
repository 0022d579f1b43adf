//! The words and numbers of a command line.

/// Words are parted by any number of spaces, and by nothing else.
#[derive(Clone)]
pub struct Words<'a> {
    rest: &'a [u8],
}

impl<'a> Words<'a> {
    /// `line` may still have its line end.
    #[inline(always)]
    pub fn new(line: &'a [u8]) -> Self {
        let line = line.strip_suffix(b"\n").map_or(line, |line| line.strip_suffix(b"\r").unwrap_or(line));
        Self { rest: skip_spaces(line) }
    }

    /// Words whose line end is already gone.
    #[inline(always)]
    pub fn resume(rest: &'a [u8]) -> Self {
        Self { rest }
    }

    /// From the next word to the end of the line.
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

impl<'a> Iterator for Words<'a> {
    type Item = &'a [u8];

    #[inline(always)]
    fn next(&mut self) -> Option<&'a [u8]> {
        let (word, rest) = self.rest.split_at(find_space(self.rest));
        self.rest = skip_spaces(rest);
        (!word.is_empty()).then_some(word)
    }
}

#[inline(always)]
fn skip_spaces(mut bytes: &[u8]) -> &[u8] {
    while let [b' ', rest @ ..] = bytes {
        bytes = rest;
    }
    bytes
}

/// Looks at eight bytes at a time: words are too short to repay a call to `memchr`.
#[inline(always)]
fn find_space(bytes: &[u8]) -> usize {
    const ONES: u64 = u64::MAX / 0xff;
    let (chunks, tail) = bytes.as_chunks::<8>();
    for (index, chunk) in chunks.iter().enumerate() {
        let zero_at_space = u64::from_le_bytes(*chunk) ^ (ONES * u64::from(b' '));
        let found = zero_at_space.wrapping_sub(ONES) & !zero_at_space & (ONES << 7);
        if found != 0 {
            return 8 * index + found.trailing_zeros() as usize / 8;
        }
    }
    8 * chunks.len() + tail.iter().position(|&byte| byte == b' ').unwrap_or(tail.len())
}

#[inline]
pub fn unsigned<T: TryFrom<u64>>(word: &[u8]) -> Option<T> {
    let digits = Some(word.strip_prefix(b"+").unwrap_or(word)).filter(|digits| !digits.is_empty())?;
    let push =
        |number: u64, &byte| number.checked_mul(10)?.checked_add(char::from(byte).to_digit(10)?.into());
    digits.iter().try_fold(0, push)?.try_into().ok()
}

#[inline]
pub fn exptime(word: &[u8]) -> Option<i64> {
    match word.strip_prefix(b"-") {
        Some(digits) => unsigned::<i64>(digits).map(|number| -number),
        None => unsigned(word),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn words_are_what_a_plain_split_gives() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let line: Vec<u8> =
                (0..random.usize(..40)).map(|_| b" !\x1f\xa0\0abc"[random.usize(..8)]).collect();
            assert!(Words::new(&line).eq(line.split(|&byte| byte == b' ').filter(|word| !word.is_empty())));
        }
    }

    #[test]
    fn numbers_that_do_not_fit_are_refused() {
        assert_eq!(unsigned::<u64>(b"18446744073709551615"), Some(u64::MAX));
        assert_eq!([&b"18446744073709551616"[..], b"", b"+", b"-1", b"1x"].map(unsigned::<u64>), [None; 5]);
        assert_eq!((unsigned::<u32>(b"4294967296"), exptime(b"-5")), (None, Some(-5)));
    }
}
