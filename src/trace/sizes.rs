//! Sizes for items that have none of their own.

use std::str::FromStr;

use anyhow::{Context, ensure};

use crate::units::parse_bytes;

/// One size, `100`, or a range, `32-1KiB`, from which each key gets a fixed size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SizeRange {
    min: u32,
    max: u32,
}

impl SizeRange {
    pub(super) const fn new(min: u32, max: u32) -> Self {
        Self { min, max }
    }

    /// The size of the item with this hash or number.
    pub fn of(self, key: u64) -> u32 {
        // Rehash, so that size is independent of which keys a policy samples.
        let draw = xxhash_rust::xxh3::xxh3_64(&key.to_le_bytes());
        self.min + (draw % (u64::from(self.max - self.min) + 1)) as u32
    }
}

impl FromStr for SizeRange {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> anyhow::Result<Self> {
        let bytes = |part| u32::try_from(parse_bytes(part, 1)?).context("an item must be under 4 GiB");
        let (min, max) = text.split_once('-').filter(|(min, _)| !min.is_empty()).unwrap_or((text, text));
        let (min, max) = (bytes(min)?, bytes(max)?);
        ensure!(0 < min && min <= max, "write a size above 0, or a rising range such as 32-1024");
        Ok(Self { min, max })
    }
}
