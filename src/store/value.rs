//! Borrowed and owned forms of a value.

use std::borrow::Cow;
use std::ops::Range;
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

    /// What the header records.
    #[inline(always)]
    pub(super) fn inline_len(self) -> u16 {
        if let Self::Inline(bytes) = self { bytes.len() as u16 } else { 0 }
    }

    pub(super) fn range(self, range: Range<usize>) -> Cow<'a, [u8]> {
        match self {
            Self::Inline(bytes) => bytes[range].into(),
            Self::Large(blob) => blob.segments(range).into_vec().into(),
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
#[derive(Clone)]
pub enum OwnedValue {
    Inline(Vec<u8>),
    Large(Arc<Blob>),
}

impl OwnedValue {
    pub fn new<'a>(len: usize, segments: impl Iterator<Item = &'a [u8]>) -> Self {
        if len <= MAX_INLINE_VALUE {
            let mut bytes = Vec::with_capacity(len);
            segments.for_each(|piece| bytes.extend_from_slice(piece));
            return Self::Inline(bytes);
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

impl From<Blob> for OwnedValue {
    fn from(blob: Blob) -> Self {
        if blob.len() > MAX_INLINE_VALUE {
            Self::Large(Arc::new(blob))
        } else {
            Self::Inline(blob.segments(0..blob.len()).into_vec())
        }
    }
}

/// A value's bytes as the arena holds them.
#[derive(Clone)]
pub enum StoredBytes<'a> {
    Inline(Segments<'a>),
    Large(&'a Arc<Blob>),
}

impl<'a> StoredBytes<'a> {
    pub(super) fn into_owned(self) -> OwnedValue {
        match self {
            Self::Inline(segments) => OwnedValue::Inline(segments.into_vec()),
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
