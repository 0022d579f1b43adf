//! The item header, before the key and value: twelve bytes or more, as little-endian words.
//!
//! ```text
//! word 0   marks (8 bits)        last access (24 bits)
//! word 1   key length (8)        inline value length (16)     CAS bits 32 to 39
//! word 2   CAS bits 0 to 31
//! then     the client's flags, unless zero;  CAS bits 40 to 63, unless zero
//! ```

use std::ops::Range;

use crate::store::Seconds;

pub const MIN_HEADER_LEN: usize = 12;
pub const MAX_HEADER_LEN: usize = 20;

const FORM_SHIFT: u32 = 4;
const HAS_FLAGS: u32 = 1 << 6;
const HAS_WIDE_CAS: u32 = 1 << 7;
const ACCESS_MASK: u32 = (1 << 24) - 1;

/// Status bits that can change in place.
#[derive(Clone, Copy, Default, Debug, PartialEq, Eq)]
pub struct Marks(u8);

impl Marks {
    /// Read since it was written.
    pub const FETCHED: Self = Self(1);
    /// Invalidated, and served until it is refilled.
    pub const STALE: Self = Self(2);
    /// A client has been told to refill it.
    pub const WON: Self = Self(4);
    /// Its key was sent in base64.
    pub const BINARY_KEY: Self = Self(8);

    pub fn from_bits(bits: u8) -> Self {
        Self(bits & 15)
    }

    pub fn bits(self) -> u8 {
        self.0
    }

    pub fn has(self, mark: Self) -> bool {
        self.0 & mark.0 != 0
    }

    pub fn with(self, mark: Self) -> Self {
        Self(self.0 | mark.0)
    }

    pub fn without(self, mark: Self) -> Self {
        Self(self.0 & !mark.0)
    }

    pub fn only(self, mark: Self) -> Self {
        Self(self.0 & mark.0)
    }
}

/// What the bytes after an item's key are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    Plain,
    Compressed,
    /// The stub of a value on flash.
    PlainStub,
    CompressedStub,
}

impl Form {
    /// Reads the two bits above the marks. Snapshots have them there too.
    #[inline(always)]
    pub fn from_bits(bits: u8) -> Self {
        match bits >> FORM_SHIFT & 3 {
            0 => Self::Plain,
            1 => Self::Compressed,
            2 => Self::PlainStub,
            _ => Self::CompressedStub,
        }
    }

    #[inline(always)]
    pub fn bits(self) -> u8 {
        (self as u8) << FORM_SHIFT
    }

    #[inline(always)]
    pub fn is_compressed(self) -> bool {
        matches!(self, Self::Compressed | Self::CompressedStub)
    }

    #[inline(always)]
    pub fn is_stub(self) -> bool {
        matches!(self, Self::PlainStub | Self::CompressedStub)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub marks: Marks,
    pub form: Form,
    /// Only the low 24 bits are kept: 194 days.
    pub accessed: Seconds,
    pub key_len: u8,
    /// Zero for a large value.
    pub inline_len: u16,
    pub flags: u32,
    pub cas: u64,
}

impl Header {
    #[inline]
    pub fn idle_for(&self, now: Seconds) -> Seconds {
        now.wrapping_sub(self.accessed) & ACCESS_MASK
    }

    #[inline]
    pub fn len(&self) -> usize {
        MIN_HEADER_LEN + 4 * (usize::from(self.flags != 0) + usize::from(self.cas >> 40 != 0))
    }

    #[inline]
    pub fn first_word(&self) -> u32 {
        let optional =
            (u32::from(self.flags != 0) * HAS_FLAGS) | (u32::from(self.cas >> 40 != 0) * HAS_WIDE_CAS);
        u32::from(self.marks.0 | self.form.bits()) | optional | self.accessed << 8
    }

    #[inline(always)]
    pub fn mark_read(first_word: &mut [u8; 4], now: Seconds) {
        let read = (u32::from(first_word[0] | Marks::FETCHED.0) | now << 8).to_le_bytes();
        // Skipping the write keeps a hot item's cache line shared among cores.
        if *first_word != read {
            *first_word = read;
        }
    }

    /// Only the first [`Header::len`] bytes count.
    #[inline]
    pub fn encode(&self) -> [u8; MAX_HEADER_LEN] {
        let lengths =
            u32::from(self.key_len) | u32::from(self.inline_len) << 8 | ((self.cas >> 32) as u32) << 24;
        let wide_cas = (self.cas >> 40) as u32;
        let fourth = if self.flags != 0 { self.flags } else { wide_cas };
        bytemuck::cast([self.first_word(), lengths, self.cas as u32, fourth, wide_cas].map(u32::to_le))
    }

    /// Where the key lies in an item that starts with these bytes.
    #[inline(always)]
    pub fn key_range(&[marks, _, _, _, key_len]: &[u8; 5]) -> Range<usize> {
        let has = |field: u32| usize::from(u32::from(marks) & field != 0);
        let start = MIN_HEADER_LEN + 4 * (has(HAS_FLAGS) + has(HAS_WIDE_CAS));
        start..start + usize::from(key_len)
    }

    #[inline(always)]
    pub fn decode(bytes: &[u8; MAX_HEADER_LEN]) -> Self {
        let word = |number: usize| u32::from_le_bytes(bytes.as_chunks().0[number]);
        let (first, lengths) = (word(0), word(1));
        let has_flags = first & HAS_FLAGS != 0;
        let wide_cas = if first & HAS_WIDE_CAS != 0 { word(3 + usize::from(has_flags)) } else { 0 };
        Self {
            marks: Marks::from_bits(first as u8),
            form: Form::from_bits(first as u8),
            accessed: first >> 8 & ACCESS_MASK,
            key_len: lengths as u8,
            inline_len: (lengths >> 8) as u16,
            flags: if has_flags { word(3) } else { 0 },
            cas: u64::from(word(2)) | u64::from(lengths >> 24) << 32 | u64::from(wide_cas) << 40,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_field_survives_and_only_rare_ones_cost_bytes() {
        let cases = [(0, (1 << 40) - 1, 12), (u32::MAX, 5, 16), (0, 1 << 40, 16), (7, u64::MAX, 20)];
        let forms = [Form::Plain, Form::Compressed, Form::PlainStub, Form::CompressedStub];
        for ((flags, cas, len), form) in cases.into_iter().zip(forms) {
            let header = Header {
                marks: Marks::FETCHED,
                form,
                accessed: ACCESS_MASK,
                key_len: 250,
                inline_len: 16_000,
                flags,
                cas,
            };
            let mut bytes = header.encode();
            bytes[header.len()..].fill(0xff);
            assert_eq!((Header::decode(&bytes), header.len()), (header, len));
            assert_eq!(Header::key_range(bytes.first_chunk().unwrap()), len..len + 250);

            let mut bytes = Header { marks: Marks(0), accessed: 3, ..header }.encode();
            Header::mark_read(bytes.first_chunk_mut().unwrap(), Seconds::MAX);
            assert_eq!(Header::decode(&bytes), header);
        }
    }
}
