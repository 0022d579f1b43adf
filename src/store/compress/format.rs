//! A compressed value. Snapshots hold these bytes too. Numbers are little-endian.
//!
//! ```text
//! 8 bits    the dictionary's number, plus 128 if more effort would pay
//! 16 bits   the plain length; or all ones, and then the length in 32 bits
//! blocks    LZ4, each of 32 KiB of the value. All but the last start with their length, in 16 bits
//! ```

use std::sync::Arc;

use super::Dictionary;
use super::codec::{self, Effort, Encoder};
use crate::memory::{Blob, Segments};
use crate::store::value::{MAX_INLINE_VALUE, OwnedValue, Value};

/// A large value is decoded a block at a time, as its client reads.
const BLOCK_LEN: usize = 32 << 10;
const IS_HASTY: u8 = 128;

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

/// `None` unless it saves a tenth. Each block is decoded again, and compared.
pub fn encode(value: Value, encoder: &mut Encoder) -> Option<OwnedValue> {
    let prefix = Prefix {
        dictionary: encoder.dictionary.number,
        is_hasty: encoder.effort < Effort::Normal,
        plain_len: value.len(),
    };
    let (mut output, mut earlier_blocks, mut decoded) =
        (Vec::new(), Blob::default(), vec![0; value.len().min(BLOCK_LEN)]);
    prefix.write(&mut output);
    for start in (0..value.len()).step_by(BLOCK_LEN) {
        let end = value.len().min(start + BLOCK_LEN);
        let (plain, is_last) = (value.range(start..end), end == value.len());
        output.extend(&[0; 2][..if is_last { 0 } else { 2 }]);
        let block_start = output.len();
        encoder.encode(&plain, &mut output);
        let (block, decoded) = (&output[block_start..], &mut decoded[..plain.len()]);
        let is_right = codec::decode(block, encoder.dictionary.bytes(), decoded) && *decoded == *plain;
        if !is_right || earlier_blocks.len() + output.len() > end - end / 10 {
            return None;
        }
        if !is_last {
            let len = block.len() as u16;
            output[block_start - 2..block_start].copy_from_slice(&len.to_le_bytes());
            earlier_blocks.extend(&std::mem::take(&mut output));
        }
    }
    if earlier_blocks.len() == 0 && output.len() <= MAX_INLINE_VALUE {
        return Some(OwnedValue::Inline(output));
    }
    earlier_blocks.extend(&output);
    Some(earlier_blocks.into())
}

/// For a value of at most [`MAX_INLINE_VALUE`], which is one block.
#[inline]
pub fn decode_small(stored: Segments, dictionary: &Dictionary, plain: &mut [u8]) {
    let (joined, mut rest) = (&mut None, stored.clone());
    let mut bytes = rest.next().unwrap_or_default();
    if rest.next().is_some() {
        bytes = joined.insert(stored.into_vec());
    }
    assert!(codec::decode(&bytes[3..], dictionary.bytes(), plain), "a value was checked when it was stored");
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
            codec::decode(&block, self.dictionary.bytes(), &mut plain).then(|| taken.extend(&plain))?;
            (self.offset, self.left) = (end, self.left - plain.len());
        }
        Some(taken)
    }

    pub fn into_value(mut self) -> Option<OwnedValue> {
        self.take(usize::MAX).map(OwnedValue::from)
    }
}
