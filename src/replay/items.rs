//! Turns trace requests into keys and values that can be sent to a server.

use std::sync::LazyLock;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::family::has_words;
use crate::trace::{Operation, Request, SizeRange, Trace};

/// An upper bound on a command line's length, excluding the key.
const COMMAND_BYTES: usize = 48;

/// Every value is a slice of this text, wrapping at the end.
static TEXT: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let letter = |index: u64| b'a' + (xxh3_64_with_seed(&index.to_le_bytes(), 0) % 26) as u8;
    (0..1 << 18).map(letter).collect()
});

pub struct Item {
    /// `request.size` is the value's size.
    pub request: Request,
    /// Always legal, and of the same family as the trace's key.
    pub key: String,
}

impl Item {
    /// The key's value, in chunks. It depends only on key and size, so replies can be verified statelessly.
    pub fn value(&self, size: u32) -> impl Iterator<Item = &'static [u8]> + use<> {
        let mut start = xxh3_64_with_seed(&size.to_le_bytes(), self.request.hash) as usize % TEXT.len();
        let mut left = size as usize;
        std::iter::from_fn(move || {
            let chunk = &TEXT[start..TEXT.len().min(start + left)];
            (start, left) = (0, left - chunk.len());
            (!chunk.is_empty()).then_some(chunk)
        })
    }

    /// An upper bound.
    pub fn bytes_to_send(&self) -> usize {
        let has_value =
            matches!(self.request.operation, Operation::Set | Operation::Add | Operation::Replace);
        COMMAND_BYTES + self.key.len() + usize::from(has_value) * self.request.size as usize
    }
}

pub struct Items {
    trace: Trace,
    /// The value sizes of an unsized trace.
    sizes: Option<SizeRange>,
    copies: u32,
    /// The current request, and the index of its next copy.
    current: Option<(Request, u32)>,
}

impl Items {
    /// Interleaves `copies` of the trace, with disjoint keys.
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
        Some(Ok(Item { request, key: wire_key(self.trace.key(), request.hash, copy) }))
    }
}

/// A key with words is sent as it is, if it is legal. A block or row number is replaced by its hash.
fn wire_key(key: &[u8], hash: u64, copy: u32) -> String {
    /// Leaves room for a suffix.
    const MAX_LEN: usize = 230;
    if !has_words(key) {
        return format!("{hash:016x}");
    }
    let legal =
        key.iter().take(MAX_LEN).map(|&byte| if byte.is_ascii_graphic() { char::from(byte) } else { '_' });
    match legal.collect::<String>() {
        legal if legal.as_bytes() != key => format!("{legal}#{hash:016x}"),
        legal if copy > 0 => format!("{legal}#{copy}"),
        legal => legal,
    }
}
