//! A value on its way into the store, and on its way out.

use std::sync::Arc;

use crate::memory::{Blob, Pieces};

/// A longer value gets pages of its own, and is shared with connections in place of being copied.
pub const LARGEST_INLINE_VALUE: usize = 16_000;

#[derive(Clone, Copy)]
pub enum Value<'a> {
    /// At most [`LARGEST_INLINE_VALUE`] long.
    Inline(&'a [u8]),
    Large(&'a Arc<Blob>),
}

impl<'a> Value<'a> {
    pub fn len(self) -> usize {
        match self {
            Self::Inline(bytes) => bytes.len(),
            Self::Large(blob) => blob.len(),
        }
    }

    pub(super) fn pieces(self) -> impl Iterator<Item = &'a [u8]> {
        let (inline, large) = match self {
            Self::Inline(bytes) => (Some(bytes), None),
            Self::Large(blob) => (None, Some(blob.pieces(0..blob.len()))),
        };
        inline.into_iter().chain(large.into_iter().flatten())
    }
}

/// A value put together from parts.
pub(super) enum Joined {
    Inline(Vec<u8>),
    Large(Arc<Blob>),
}

impl Joined {
    pub fn new<'a>(len: usize, pieces: impl Iterator<Item = &'a [u8]>) -> Self {
        if len <= LARGEST_INLINE_VALUE {
            return Self::Inline(pieces.collect::<Vec<_>>().concat());
        }
        let mut blob = Blob::default();
        pieces.for_each(|piece| blob.extend(piece));
        Self::Large(Arc::new(blob))
    }

    pub fn value(&self) -> Value<'_> {
        match self {
            Self::Inline(bytes) => Value::Inline(bytes),
            Self::Large(blob) => Value::Large(blob),
        }
    }
}

#[derive(Clone)]
pub enum StoredValue<'a> {
    Inline(Pieces<'a>),
    Large(&'a Arc<Blob>),
}

impl<'a> StoredValue<'a> {
    pub(super) fn detach(self) -> Joined {
        match self {
            Self::Inline(pieces) => Joined::Inline(pieces.flatten().copied().collect()),
            Self::Large(blob) => Joined::Large(Arc::clone(blob)),
        }
    }

    pub fn pieces(self) -> Pieces<'a> {
        match self {
            Self::Inline(pieces) => pieces,
            Self::Large(blob) => blob.pieces(0..blob.len()),
        }
    }
}
