//! A signature, then blocks with checksums. Numbers are little-endian.

use std::collections::BTreeMap;
use std::io::{self, Read, Write};
use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::store::compress::Dictionary;
use crate::store::flash::SavedFlash;
use crate::store::items::{Found, Items};

pub const SIGNATURE: &[u8; 12] = b"forecached\0\n";
/// Version 4 has `forecast`'s families in place of its groups. Version 3 has nothing on flash, and version 2 no
/// dictionaries. Version 1 has no templates either, and `forecast` saved no item's origin.
const VERSION: u32 = 5;
pub const NEVER: u32 = u32::MAX;

pub fn is_snapshot(start: &[u8]) -> bool {
    start.starts_with(SIGNATURE)
}

/// The first block, as JSON. The second is the learner's model, the third the key templates, the fourth
/// the dictionaries, and the rest hold items.
#[derive(Deserialize, Serialize)]
pub struct Summary {
    /// A Unix time.
    pub saved_at: u64,
    pub policy: String,
    pub last_cas: u64,
    pub items: u64,
    /// The total length of keys and values.
    pub bytes: u64,
    /// The limit that they fitted in, or what they took while a lowered one was being met. Zero before version 3.
    #[serde(default)]
    pub memory_limit: u64,
    #[serde(default)]
    pub flash: Option<SavedFlash>,
}

/// What precedes an item's key and value.
#[derive(Clone, Copy)]
pub struct ItemHeader {
    pub key_len: u8,
    pub marks: u8,
    pub value_len: u32,
    pub flags: u32,
    pub seconds_left: u32,
    pub cas: u64,
    pub saved_state: u64,
}

impl ItemHeader {
    pub fn append_to(&self, block: &mut Vec<u8>) {
        block.extend([self.key_len, self.marks]);
        block.extend([self.value_len, self.flags, self.seconds_left].map(u32::to_le_bytes).as_flattened());
        block.extend([self.cas, self.saved_state].map(u64::to_le_bytes).as_flattened());
    }

    /// Splits the first item off a block: its header, key and value.
    pub fn take<'a>(block: &mut &'a [u8]) -> Option<(Self, &'a [u8], &'a [u8])> {
        let [key_len, marks] = take(block)?;
        let [value_len, flags, seconds_left] =
            [take(block)?, take(block)?, take(block)?].map(u32::from_le_bytes);
        let [cas, saved_state] = [take(block)?, take(block)?].map(u64::from_le_bytes);
        let (key, value) = (block.split_off(..usize::from(key_len))?, block.split_off(..value_len as usize)?);
        Some((Self { key_len, marks, value_len, flags, seconds_left, cas, saved_state }, key, value))
    }
}

pub(super) fn append_item(
    items: &Items,
    found: &Found,
    seconds_left: Option<u32>,
    saved_state: u64,
    block: &mut Vec<u8>,
) {
    let (header, (len, value)) = (found.header, items.arena.value(found.location, &found.header));
    ItemHeader {
        key_len: header.key_len,
        marks: header.marks.bits() | header.form.bits(),
        value_len: len as u32,
        flags: header.flags,
        seconds_left: seconds_left.unwrap_or(NEVER),
        cas: header.cas,
        saved_state,
    }
    .append_to(block);
    block.extend_from_slice(&items.arena.key(found.location));
    value.segments().append_to(block);
}

/// Each once, but for the empty one.
pub fn append_dictionaries<'a>(in_use: impl Iterator<Item = &'a Arc<Dictionary>>, block: &mut Vec<u8>) {
    let by_number: BTreeMap<_, _> = in_use.map(|dictionary| (dictionary.number, dictionary)).collect();
    for dictionary in by_number.into_values().filter(|dictionary| dictionary.number > 0) {
        block.push(dictionary.number);
        block.extend(
            [dictionary.family, dictionary.bytes().len() as u32].map(u32::to_le_bytes).as_flattened(),
        );
        block.extend(dictionary.bytes());
    }
}

/// Splits the first dictionary off a block: its number, family and bytes.
pub fn take_dictionary<'a>(block: &mut &'a [u8]) -> Option<(u8, u32, &'a [u8])> {
    let ([number], [family, len]) = (take(block)?, [take(block)?, take(block)?].map(u32::from_le_bytes));
    Some((number, family, block.split_off(..len as usize)?))
}

fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    bytes.split_off(..N)?.try_into().ok()
}

/// Each block's checksum is seeded with the last one's, so that none can be lost or moved.
pub struct Blocks<F> {
    file: F,
    checksum: u64,
    pub version: u32,
}

impl<F: Write> Blocks<F> {
    pub fn create(mut file: F) -> io::Result<Self> {
        file.write_all(&[&SIGNATURE[..], &VERSION.to_le_bytes()].concat())?;
        Ok(Self { file, checksum: 0, version: VERSION })
    }

    pub fn write(&mut self, block: &[u8]) -> io::Result<()> {
        self.checksum = xxh3_64_with_seed(block, self.checksum);
        self.file.write_all([block.len() as u64, self.checksum].map(u64::to_le_bytes).as_flattened())?;
        self.file.write_all(block)
    }
}

impl<F: Read> Blocks<F> {
    pub fn open(mut file: F) -> anyhow::Result<Self> {
        let mut start = Vec::new();
        file.by_ref().take(16).read_to_end(&mut start)?;
        match start.strip_prefix(SIGNATURE).and_then(|mut rest| take(&mut rest)).map(u32::from_le_bytes) {
            Some(version @ 1..=VERSION) => Ok(Self { file, checksum: 0, version }),
            Some(version) => bail!("its format is version {version}, and this release reads 1 to {VERSION}"),
            None => bail!("it is not a snapshot of forecached"),
        }
    }

    pub fn read(&mut self) -> anyhow::Result<Vec<u8>> {
        let mut block = Vec::new();
        self.append_next(&mut block).map(|()| block)
    }

    /// Allocates as bytes arrive, so a corrupt length cannot exhaust memory.
    pub fn append_next(&mut self, blocks: &mut Vec<u8>) -> anyhow::Result<()> {
        /// An item of the largest `-I`, after a full block of others.
        const MAX_BLOCK_LEN: u64 = (1 << 30) + (1 << 20);
        let mut head = [[0; 8]; 2];
        self.file.read_exact(head.as_flattened_mut()).context("it is cut off")?;
        let [len, checksum] = head.map(u64::from_le_bytes);
        ensure!(len <= MAX_BLOCK_LEN, "it is damaged: a block's length is wrong");
        let start = blocks.len();
        ensure!(self.file.by_ref().take(len).read_to_end(blocks)? as u64 == len, "it is cut off");
        self.checksum = xxh3_64_with_seed(&blocks[start..], self.checksum);
        ensure!(self.checksum == checksum, "it is damaged: a checksum does not match");
        Ok(())
    }

    pub fn finish(mut self) -> anyhow::Result<()> {
        ensure!(self.file.read(&mut [0])? == 0, "it is damaged: bytes follow its end");
        Ok(())
    }
}
