//! What an item holds in place of a value that is on flash. Snapshots hold these bytes too.
//!
//! ```text
//! the prefix of the value, if it is compressed
//! 48 bits         the record's address
//! 16 or 32 bits   the value's stored length
//! ```

use std::sync::Arc;

use arrayvec::ArrayVec;

use crate::store::compress::Dictionary;
use crate::store::compress::format::Prefix;
use crate::store::flash::{Extent, Flash};

const MAX_LEN: usize = 17;

#[derive(Clone, Copy)]
pub struct Stub {
    pub prefix: Option<Prefix>,
    pub extent: Extent,
}

/// An encoded stub, which keeps its value's dictionary alive.
pub struct DetachedStub {
    pub(super) bytes: Vec<u8>,
    pub(super) value_len: u32,
    pub(super) dictionary: Option<Arc<Dictionary>>,
}

impl Stub {
    pub fn plain_len(self) -> usize {
        self.prefix.map_or(self.extent.value_len as usize, |prefix| prefix.plain_len)
    }

    /// `dictionary` is the one that its prefix names.
    pub fn detach(self, dictionary: Option<&Arc<Dictionary>>) -> DetachedStub {
        let (mut bytes, Extent { address, value_len, .. }) = (Vec::with_capacity(MAX_LEN), self.extent);
        if let Some(prefix) = self.prefix {
            prefix.write(&mut bytes);
        }
        bytes.extend(&address.to_le_bytes()[..6]);
        bytes.extend(&value_len.to_le_bytes()[..if value_len >> 16 == 0 { 2 } else { 4 }]);
        DetachedStub { bytes, value_len, dictionary: dictionary.cloned() }
    }

    pub fn decode<'a>(
        segments: impl Iterator<Item = &'a [u8]>,
        key_len: u8,
        is_compressed: bool,
    ) -> Option<Self> {
        let mut bytes = ArrayVec::<u8, MAX_LEN>::new();
        for piece in segments {
            bytes.try_extend_from_slice(piece).ok()?;
        }
        let prefix = if is_compressed { Some(Prefix::read([&bytes[..]].into_iter())?) } else { None };
        let (address, len) = bytes.get(prefix.map_or(0, Prefix::len)..)?.split_at_checked(6)?;
        let number = |bytes: &[u8]| bytes.iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte));
        let extent = Extent { address: number(address), key_len, value_len: number(len) as u32 };
        Some(Self { prefix, extent })
    }
}

/// Totals over one shard's stubs. It also keeps the segments' counts.
#[derive(Default)]
pub struct Stubs {
    flash: Option<Arc<Flash>>,
    pub count: usize,
    /// The stored length of their values.
    pub bytes: u64,
    record_bytes: u64,
}

impl Stubs {
    /// The part of their records that is not headers, keys or alignment.
    pub fn value_share(&self) -> f64 {
        (self.bytes + 1) as f64 / (self.record_bytes + 1) as f64
    }

    pub fn new(flash: Option<Arc<Flash>>) -> Self {
        Self { flash, ..Self::default() }
    }

    pub fn add(&mut self, extent: Extent) {
        self.record_bytes += extent.len();
        (self.count, self.bytes) = (self.count + 1, self.bytes + u64::from(extent.value_len));
        if let Some(flash) = &self.flash {
            flash.segments.add(extent);
        }
    }

    pub fn remove(&mut self, extent: Extent) {
        self.record_bytes -= extent.len();
        (self.count, self.bytes) = (self.count - 1, self.bytes - u64::from(extent.value_len));
        if let Some(flash) = &self.flash {
            flash.segments.remove(extent);
        }
    }
}
