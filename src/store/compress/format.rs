//! A compressed value. Snapshots hold these bytes too. Numbers are little-endian.
//!
//! ```text
//! 8 bits    the dictionary's number, plus 128 if more effort would pay
//! 16 bits   the plain length; or all ones, and then the length in 32 bits
//! blocks    LZ4, each of 32 KiB of the value. All but the last start with their length, in 16 bits
//! ```

use std::ops::Range;
use std::sync::Arc;

use super::Dictionary;
use super::codec::Encoder;
pub use super::decode::SLACK;
use super::decode::decode;
use crate::memory::{Blob, Segments, prefetch};
use crate::store::value::{MAX_INLINE_VALUE, OwnedValue, Value};

/// A large value is decoded a block at a time, as its client reads.
const BLOCK_LEN: usize = 32 << 10;
const IS_HASTY: u8 = 128;
/// A value stays plain unless it saves one part in this many.
pub const MIN_SAVING: usize = 10;

#[derive(Clone, Copy)]
pub struct Prefix {
    pub dictionary: u8,
    pub is_hasty: bool,
    pub plain_len: usize,
}

impl Prefix {
    #[inline]
    pub fn read<'a>(mut segments: impl Iterator<Item = &'a [u8]>) -> Option<Self> {
        let first = segments.next()?;
        let mut joined = [0; 7];
        let bytes = first.first_chunk().unwrap_or_else(|| {
            joined.iter_mut().zip(first.iter().chain(segments.flatten())).for_each(|(to, &from)| *to = from);
            &joined
        });
        let plain_len = match u16::from_le_bytes([bytes[1], bytes[2]]) {
            u16::MAX => Some(u32::from_le_bytes([bytes[3], bytes[4], bytes[5], bytes[6]]) as usize)
                .filter(|&len| len >= u16::MAX.into())?,
            short => short.into(),
        };
        Some(Self { dictionary: bytes[0] & !IS_HASTY, is_hasty: bytes[0] & IS_HASTY != 0, plain_len })
    }

    #[inline]
    pub fn len(self) -> usize {
        if self.plain_len < u16::MAX.into() { 3 } else { 7 }
    }

    pub fn write(self, output: &mut Vec<u8>) {
        output.push(self.dictionary | if self.is_hasty { IS_HASTY } else { 0 });
        output.extend(u16::try_from(self.plain_len).unwrap_or(u16::MAX).to_le_bytes());
        output.extend(&(self.plain_len as u32).to_le_bytes()[..self.len() - 3]);
    }
}

/// A value that is encoded a block at a time. Each block is decoded again, and compared.
pub struct Encoding {
    /// The plain bytes that are yet to be encoded.
    left: Range<usize>,
    earlier_blocks: Blob,
    output: Vec<u8>,
}

pub enum Progress {
    Partial(Encoding),
    Done(OwnedValue),
    Incompressible,
}

impl Progress {
    pub fn memory(&self) -> usize {
        match self {
            Self::Partial(encoding) => encoding.earlier_blocks.len() + encoding.output.capacity(),
            Self::Done(encoded) => encoded.value().len(),
            Self::Incompressible => 0,
        }
    }
}

impl Encoding {
    pub fn new(plain_len: usize, encoder: &Encoder) -> Self {
        let (dictionary, is_hasty) = (encoder.dictionary.number, encoder.effort.is_hasty());
        let mut output = Vec::with_capacity(2 * plain_len.min(BLOCK_LEN) + 2 * SLACK);
        Prefix { dictionary, is_hasty, plain_len }.write(&mut output);
        Self { left: 0..plain_len, earlier_blocks: Blob::default(), output }
    }

    /// The plain length of the next block.
    pub fn next_len(&self) -> usize {
        self.left.len().min(BLOCK_LEN)
    }

    /// The value and the encoder must be the same at each step.
    pub fn step(mut self, value: Value, encoder: &Encoder) -> Progress {
        let end = self.left.start + self.next_len();
        let (plain, is_last, output) =
            (value.range(self.left.start..end), end == self.left.end, &mut self.output);
        output.extend(&[0; 2][..if is_last { 0 } else { 2 }]);
        let block_start = output.len();
        encoder.encode(&plain, output);
        let block_end = output.len();
        if self.earlier_blocks.len() + block_end > end - end / MIN_SAVING {
            return Progress::Incompressible;
        }
        output.resize(block_end + plain.len() + SLACK, 0);
        let (encoded, decoded) = output.split_at_mut(block_end);
        let len = decode(&encoded[block_start..], encoder.dictionary.bytes(), decoded);
        if len.is_none_or(|len| decoded[..len] != *plain) {
            return Progress::Incompressible;
        }
        output.truncate(block_end);
        if is_last && self.earlier_blocks.len() == 0 && block_end <= MAX_INLINE_VALUE {
            return Progress::Done(OwnedValue::Inline(self.output));
        }
        if !is_last {
            output[block_start - 2..block_start]
                .copy_from_slice(&((block_end - block_start) as u16).to_le_bytes());
        }
        self.earlier_blocks.extend(output);
        output.clear();
        self.left.start = end;
        if is_last { Progress::Done(self.earlier_blocks.into()) } else { Progress::Partial(self) }
    }
}

/// `None` if it would save too little.
pub fn encode(value: Value, encoder: &Encoder) -> Option<OwnedValue> {
    let mut encoding = Encoding::new(value.len(), encoder);
    loop {
        match encoding.step(value, encoder) {
            Progress::Partial(rest) => encoding = rest,
            Progress::Done(encoded) => return Some(encoded),
            Progress::Incompressible => return None,
        }
    }
}

/// For a value of at most [`MAX_INLINE_VALUE`], which is one block. `output` is longer by [`SLACK`].
#[inline]
pub fn decode_small(stored: Segments, dictionary: &Dictionary, output: &mut [u8]) {
    let (joined, mut rest) = (&mut None, stored.clone());
    let mut bytes = rest.next().unwrap_or_default();
    if rest.next().is_some() {
        bytes = joined.insert(stored.into_vec());
    }
    // The decoder is too slow to start the hardware prefetcher.
    bytes.iter().step_by(64).for_each(prefetch);
    let len = decode(&bytes[3..], dictionary.bytes(), output);
    assert!(len == Some(output.len() - SLACK), "a value was checked when it was stored");
}

/// Decodes a value a block at a time, without its shard's lock.
#[derive(Clone)]
pub struct Decoder {
    stored: OwnedValue,
    dictionary: Arc<Dictionary>,
    offset: usize,
    /// Plain bytes.
    left: usize,
}

impl Decoder {
    pub fn new(stored: OwnedValue, dictionary: Arc<Dictionary>) -> Option<Self> {
        let prefix =
            Prefix::read(stored.value().segments()).filter(|prefix| prefix.len() < stored.value().len())?;
        Some(Self { stored, dictionary, offset: prefix.len(), left: prefix.plain_len })
    }

    pub fn left(&self) -> usize {
        self.left
    }

    /// The next blocks, until they have `min_len` bytes. `None` if the value is malformed.
    pub fn take(&mut self, min_len: usize) -> Option<Blob> {
        let (stored, mut taken, mut plain) =
            (self.stored.value(), Blob::default(), vec![0; self.left.min(BLOCK_LEN)]);
        while self.left > 0 && taken.len() < min_len {
            let mut end = stored.len();
            if self.left > BLOCK_LEN {
                let len = stored.range(self.offset..end.min(self.offset + 2));
                self.offset += 2;
                end = self.offset + usize::from(u16::from_le_bytes(*len.first_chunk()?));
            }
            let block = (end <= stored.len() && end - self.offset <= 2 * BLOCK_LEN)
                .then(|| stored.range(self.offset..end))?;
            plain.truncate(self.left);
            (decode(&block, self.dictionary.bytes(), &mut plain)? == plain.len())
                .then(|| taken.extend(&plain))?;
            (self.offset, self.left) = (end, self.left - plain.len());
        }
        Some(taken)
    }

    pub fn into_value(mut self) -> Option<OwnedValue> {
        if self.left > MAX_INLINE_VALUE {
            return self.take(usize::MAX).map(OwnedValue::from);
        }
        let (stored, mut plain) = (self.stored.value(), vec![0; self.left + SLACK]);
        let len = decode(&stored.range(self.offset..stored.len()), self.dictionary.bytes(), &mut plain)?;
        plain.truncate(len);
        (len == self.left).then_some(OwnedValue::Inline(plain))
    }
}
