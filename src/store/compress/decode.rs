//! Decodes an LZ4 block that has a dictionary.
//!
//! Most matches of a small value are in the dictionary. liblz4 calls `memmove` for each of those, and mispredicts
//! both the match's source and its length. This decoder copies a fixed length from either source, so the processor
//! runs ahead, and the cache misses in the dictionary overlap. On real records it is 1.5 times as fast.

use std::hint::{cold_path, select_unpredictable};

/// What is copied for literals, and for a match, of up to this length.
const LITERAL_COPY: usize = 16;
const MATCH_COPY: usize = 64;
const MIN_MATCH: usize = 4;

/// It is quickest with this much room beyond the plain bytes, which it may overwrite.
pub const SLACK: usize = MATCH_COPY;

/// Returns the plain length, or `None` if the block is malformed or does not fit. Any bytes are safe to try.
pub fn decode(mut block: &[u8], dictionary: &[u8], output: &mut [u8]) -> Option<usize> {
    let mut end = 0;
    loop {
        let token = *block.split_off_first()?;
        let mut len = usize::from(token >> 4);
        match (block.first_chunk::<LITERAL_COPY>(), output.get_mut(end..)?.first_chunk_mut()) {
            (Some(from), Some(to)) if len < 15 => *to = *from,
            _ => {
                cold_path();
                len = take_len(&mut block, token >> 4)?;
                output.get_mut(end..end + len)?.copy_from_slice(block.get(..len)?);
            }
        }
        (block, end) = (block.get(len..)?, end + len);
        let Some((offset, rest)) = block.split_first_chunk() else { return block.is_empty().then_some(end) };
        block = rest;

        let (offset, len) =
            (usize::from(u16::from_le_bytes(*offset)), take_len(&mut block, token & 15)? + MIN_MATCH);
        let (source, start) = select_unpredictable(
            offset > end,
            (dictionary, (dictionary.len() + end).wrapping_sub(offset)),
            (&*output, end.wrapping_sub(offset)),
        );
        let from = source.get(start..)?.first_chunk::<MATCH_COPY>().copied();
        match (from, output.get_mut(end..)?.first_chunk_mut()) {
            (Some(from), Some(to)) if len <= MATCH_COPY.min(offset) => *to = from,
            _ => copy_match(dictionary, output.get_mut(..end + len)?, end, offset)?,
        }
        end += len;
    }
}

/// A length of 15 in the token goes on in the next bytes, up to the first that is not 255.
#[inline(always)]
fn take_len(block: &mut &[u8], in_token: u8) -> Option<usize> {
    let goes_on = in_token == 15;
    let mut last = select_unpredictable(goes_on, block.first().copied().unwrap_or(0), 0);
    let mut len = usize::from(in_token) + usize::from(last);
    *block = block.get(usize::from(goes_on)..)?;
    while last == u8::MAX {
        last = *block.split_off_first()?;
        len += usize::from(last);
    }
    Some(len)
}

/// Fills `output` from `end` on. A match may run from the dictionary into the output, and may overlap itself.
#[inline(never)]
fn copy_match(dictionary: &[u8], output: &mut [u8], mut end: usize, offset: usize) -> Option<()> {
    if let Some(before) = offset.checked_sub(end).filter(|&before| before > 0) {
        let len = before.min(output.len() - end);
        output[end..end + len].copy_from_slice(&dictionary[dictionary.len().checked_sub(before)?..][..len]);
        end += len;
    }
    let start = end.saturating_sub(offset);
    while end < output.len() {
        // A pattern that repeats doubles with each copy.
        let len = Some((end - start).min(output.len() - end)).filter(|&len| len > 0)?;
        output.copy_within(start..start + len, end);
        end += len;
    }
    Some(())
}
