//! One value on flash. Numbers are little-endian.
//!
//! ```text
//! 8 bits    the key's length. Zero is padding, up to the next page
//! 32 bits   the value's length
//! 64 bits   a checksum
//! the key, and the value as memory held it. A large value starts a page, so that it is read in place
//! ```
//!
//! The checksum also covers the record's offset and its segment's generation. So a write that was lost or
//! misplaced cannot pass an older record off as this one.

use std::ops::Range;

use xxhash_rust::xxh3::Xxh3;

use crate::memory::{Blob, PAGE_SIZE};
use crate::store::value::OwnedValue;
use crate::store::{MAX_INLINE_VALUE, Value};

const HEADER_LEN: usize = 13;
const PAGE: u64 = PAGE_SIZE as u64;

/// A key, and its value as memory holds it.
pub type Record<'a> = (&'a [u8], Value<'a>);

/// Where a record lies. Addresses run through all the segments.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub address: u64,
    pub key_len: u8,
    pub value_len: u32,
}

/// What a record's checksum binds it to.
#[derive(Clone, Copy)]
pub struct Origin {
    pub generation: u64,
    pub segment_size: u64,
}

impl Extent {
    pub(super) fn of((key, value): Record, address: u64) -> Self {
        Self { address, key_len: key.len() as u8, value_len: value.len() as u32 }
    }

    fn key_end(self) -> u64 {
        self.address + HEADER_LEN as u64 + u64::from(self.key_len)
    }

    fn value_start(self) -> u64 {
        self.key_end().next_multiple_of(if self.value_len as usize > MAX_INLINE_VALUE { PAGE } else { 1 })
    }

    pub fn end(self) -> u64 {
        self.value_start() + u64::from(self.value_len)
    }

    pub fn len(self) -> u64 {
        self.end() - self.address
    }

    /// The addresses of the pages that it touches.
    pub(super) fn pages(self) -> Range<u64> {
        self.address / PAGE * PAGE..self.end().next_multiple_of(PAGE)
    }

    fn checksum<'a>(self, origin: Origin, key: &[u8], value: impl Iterator<Item = &'a [u8]>) -> u64 {
        let mut hasher = Xxh3::new();
        let numbers = [origin.generation, self.address % origin.segment_size, self.key_len.into()];
        hasher.update(numbers.map(u64::to_le_bytes).as_flattened());
        hasher.update(key);
        value.for_each(|piece| hasher.update(piece));
        hasher.digest()
    }
}

/// Consecutive pages of a segment, in memory.
pub struct Window {
    pub start: u64,
    pub pages: Blob,
}

impl Window {
    pub fn at(start: u64) -> Self {
        Self { start, pages: Blob::default() }
    }

    pub fn end(&self) -> u64 {
        self.start + self.pages.len() as u64
    }

    pub fn append(&mut self, origin: Origin, (key, value): Record) -> Extent {
        let extent = Extent::of((key, value), self.end());
        self.pages.extend(&[extent.key_len]);
        self.pages.extend(&extent.value_len.to_le_bytes());
        self.pages.extend(&extent.checksum(origin, key, value.segments()).to_le_bytes());
        self.pages.extend(key);
        if self.end() < extent.value_start() {
            self.pages.pad_to_page();
        }
        value.segments().for_each(|piece| self.pages.extend(piece));
        extent
    }

    fn offsets(&self, range: Range<u64>) -> Option<Range<usize>> {
        let offset = |address: u64| (address - self.start) as usize;
        (self.start <= range.start && range.end <= self.end()).then(|| offset(range.start)..offset(range.end))
    }

    /// The first record from `address` on, unchecked, with its key. An error is the address from which the window
    /// shows too little.
    pub fn next_record(&self, mut address: u64) -> Result<(Extent, Vec<u8>), u64> {
        let bytes = |range| self.offsets(range).map(|offsets| self.pages.segments(offsets).into_vec());
        while self
            .offsets(address..address + 1)
            .is_some_and(|first| self.pages.page_from(first.start)[0] == 0)
        {
            address = (address + 1).next_multiple_of(PAGE);
        }
        let Some(&[key_len, a, b, c, d]) = bytes(address..address + 5).as_deref() else {
            return Err(address);
        };
        let extent = Extent { address, key_len, value_len: u32::from_le_bytes([a, b, c, d]) };
        Ok((extent, bytes(address + HEADER_LEN as u64..extent.key_end()).ok_or(address)?))
    }

    /// Where the value lies in the pages, if they hold this record of this key, undamaged.
    pub fn verify(&self, origin: Origin, extent: Extent, key: &[u8]) -> Option<Range<usize>> {
        let value = self.offsets(extent.value_start()..extent.end())?;
        let checksum = extent.checksum(origin, key, self.pages.segments(value.clone()));
        let expected = [&[extent.key_len][..], &extent.value_len.to_le_bytes(), &checksum.to_le_bytes(), key];
        let head = self.pages.segments(self.offsets(extent.address..extent.key_end())?);
        head.flatten().eq(expected.into_iter().flatten()).then_some(value)
    }

    pub fn copy_value(&self, origin: Origin, extent: Extent, key: &[u8]) -> Option<OwnedValue> {
        self.verify(origin, extent, key).map(|value| OwnedValue::new(value.len(), self.pages.segments(value)))
    }
}

/// Reads `input` as a segment. Then it writes its parts as records, damages one byte, and checks that every record
/// but the damaged one reads back.
#[cfg(any(test, fuzzing))]
pub fn fuzz(input: &[u8]) {
    let origin = Origin { generation: 7, segment_size: 1 << 30 };
    let read_all = |window: &Window| {
        let mut address = 0;
        while let Ok((extent, key)) = window.next_record(address) {
            window.copy_value(origin, extent, &key);
            address = extent.end();
        }
    };
    let (mut raw, mut window, mut written) = (Window::at(0), Window::at(0), Vec::new());
    raw.pages.extend(input);
    read_all(&raw);
    for part in input.split(|&byte| byte == b'~').filter(|part| !part.is_empty()).take(32) {
        let (key, value) =
            (&part[..part.len().min(250)], part.repeat(usize::from(part[0]) * 100 / part.len()));
        let owned = OwnedValue::new(value.len(), [&value[..]].into_iter());
        written.push((window.append(origin, (key, owned.value())), key, value));
    }
    window.pages.extend(&[0]);
    let damaged = xxhash_rust::xxh3::xxh3_64(input) % window.end();
    window.pages.page_from_mut(damaged as usize)[0] ^= 1;
    read_all(&window);
    for (extent, key, value) in written {
        let is_damaged = [extent.address..extent.key_end(), extent.value_start()..extent.end()]
            .iter()
            .any(|range| range.contains(&damaged));
        let read = window
            .copy_value(origin, extent, key)
            .map(|value| value.value().segments().collect::<Vec<_>>().concat());
        assert!(read == (!is_damaged).then_some(value));
        assert!(window.verify(Origin { generation: 8, ..origin }, extent, key).is_none());
    }
}
