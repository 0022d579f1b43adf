//! Borrowed and owned forms of a value.

use std::sync::Arc;

use crate::memory::{Blob, Segments};

/// A longer value gets its own pages, which connections share instead of copying.
pub const MAX_INLINE_VALUE: usize = 16_000;

#[derive(Clone, Copy)]
pub enum Value<'a> {
    /// At most [`MAX_INLINE_VALUE`] long.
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

    pub(super) fn segments(self) -> impl Iterator<Item = &'a [u8]> {
        let (inline, large) = match self {
            Self::Inline(bytes) => (Some(bytes), None),
            Self::Large(blob) => (None, Some(blob.segments(0..blob.len()))),
        };
        inline.into_iter().chain(large.into_iter().flatten())
    }
}

/// A value concatenated from segments.
pub(super) enum OwnedValue {
    Inline(Vec<u8>),
    Large(Arc<Blob>),
}

impl OwnedValue {
    pub fn new<'a>(len: usize, segments: impl Iterator<Item = &'a [u8]>) -> Self {
        if len <= MAX_INLINE_VALUE {
            return Self::Inline(segments.collect::<Vec<_>>().concat());
        }
        let mut blob = Blob::default();
        segments.for_each(|piece| blob.extend(piece));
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
    Inline(Segments<'a>),
    Large(&'a Arc<Blob>),
}

impl<'a> StoredValue<'a> {
    pub(super) fn into_owned(self) -> OwnedValue {
        match self {
            Self::Inline(segments) => OwnedValue::Inline(segments.flatten().copied().collect()),
            Self::Large(blob) => OwnedValue::Large(Arc::clone(blob)),
        }
    }

    pub fn segments(self) -> Segments<'a> {
        match self {
            Self::Inline(segments) => segments,
            Self::Large(blob) => blob.segments(0..blob.len()),
        }
    }
}
