//! Gives a trace's requests keys and values that can be sent.

use std::sync::LazyLock;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::trace::{Operation, Request, SizeRange, Trace};

/// More than a command's line takes, less its key.
const COMMAND_BYTES: usize = 48;

/// Every value is a stretch of this text, which goes round.
static TEXT: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let letter = |index: u64| b'a' + (xxh3_64_with_seed(&index.to_le_bytes(), 0) % 26) as u8;
    (0..1 << 18).map(letter).collect()
});

pub struct Item {
    /// Its size is the value's.
    pub request: Request,
    /// The trace's prefix and the key's hash, so that any key is legal and keeps its family.
    pub key: String,
}

impl Item {
    /// The key's value of a given size, in pieces. It can be checked with nothing remembered.
    pub fn value(&self, size: u32) -> impl Iterator<Item = &'static [u8]> + use<> {
        let mut start = xxh3_64_with_seed(&size.to_le_bytes(), self.request.hash) as usize % TEXT.len();
        let mut left = size as usize;
        std::iter::from_fn(move || {
            let chunk = &TEXT[start..TEXT.len().min(start + left)];
            (start, left) = (0, left - chunk.len());
            (!chunk.is_empty()).then_some(chunk)
        })
    }

    /// At most.
    pub fn bytes_to_send(&self) -> usize {
        let has_value =
            matches!(self.request.operation, Operation::Set | Operation::Add | Operation::Replace);
        COMMAND_BYTES + self.key.len() + usize::from(has_value) * self.request.size as usize
    }
}

pub struct Items {
    trace: Trace,
    /// For an unsized trace.
    sizes: Option<SizeRange>,
    copies: u32,
    /// The latest request, and which of its copies comes next.
    current: Option<(Request, u32)>,
}

impl Items {
    /// Interleaves `copies` of the trace that share no key.
    pub fn new(trace: Trace, value_size: SizeRange, copies: u32) -> Self {
        Self { sizes: (!trace.is_sized()).then_some(value_size), trace, copies, current: None }
    }
}

impl Iterator for Items {
    type Item = anyhow::Result<Item>;

    fn next(&mut self) -> Option<Self::Item> {
        let (mut request, copy) = match self.current.filter(|&(_, copy)| copy < self.copies) {
            Some(current) => current,
            None => match self.trace.next()? {
                Ok(request) => (request, 0),
                Err(error) => return Some(Err(error)),
            },
        };
        self.current = Some((request, copy + 1));
        if copy > 0 {
            request.hash = xxh3_64_with_seed(&request.hash.to_le_bytes(), copy.into());
        }
        request.size = self.sizes.map_or(request.size, |sizes| sizes.of(request.hash));
        let prefix = String::from_utf8_lossy(self.trace.prefix());
        let colon = if prefix.is_empty() { "" } else { ":" };
        Some(Ok(Item { request, key: format!("{prefix}{colon}{:016x}", request.hash) }))
    }
}
