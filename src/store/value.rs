//! Borrowed and owned forms of a value.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use super::compress::Dictionary;
use super::compress::format::{self, Decoder};
use crate::memory::{Blob, Segments};

/// A longer value gets its own pages, which connections share instead of copying.
pub const MAX_INLINE_VALUE: usize = 16_000;

const NOT_READ: &str = "a value is read from flash before it is used";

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
    /// Not at hand. A request that needs the bytes runs only once they have been read.
    OnFlash,
}

impl<'a> StoredBytes<'a> {
    pub(super) fn into_owned(self) -> OwnedValue {
        match self {
            Self::Inline(segments) => OwnedValue::Inline(segments.into_vec()),
            Self::Large(blob) => OwnedValue::Large(Arc::clone(blob)),
            Self::OnFlash => unreachable!("{NOT_READ}"),
        }
    }

    pub fn segments(self) -> Segments<'a> {
        match self {
            Self::Inline(segments) => segments,
            Self::Large(blob) => blob.segments(0..blob.len()),
            Self::OnFlash => unreachable!("{NOT_READ}"),
        }
    }
}

#[derive(Clone)]
pub struct StoredValue<'a> {
    pub bytes: StoredBytes<'a>,
    /// `None` if the bytes are plain.
    pub dictionary: Option<&'a Arc<Dictionary>>,
}

impl StoredValue<'_> {
    pub fn detach(self) -> DetachedValue {
        DetachedValue { bytes: self.bytes.into_owned(), dictionary: self.dictionary.cloned() }
    }

    pub(super) fn into_plain(self) -> OwnedValue {
        if self.dictionary.is_some() { self.detach().to_plain() } else { self.bytes.into_owned() }
    }

    /// For a compressed value of at most [`MAX_INLINE_VALUE`] plain bytes, which is the length of `plain`.
    #[inline]
    pub fn decode_small(self, dictionary: &Dictionary, plain: &mut [u8]) {
        format::decode_small(self.bytes.segments(), dictionary, plain);
    }

    /// Up to `len` of the first plain bytes.
    pub(super) fn start(self, len: usize) -> Vec<u8> {
        let value = self.detach();
        let start =
            value.decoder().and_then(|mut decoder| decoder.take(len)).map_or(value.bytes, OwnedValue::from);
        start.value().range(0..len.min(start.value().len())).into_owned()
    }

    pub(super) fn matches(self, other: &DetachedValue) -> bool {
        let number = |dictionary: &Arc<Dictionary>| dictionary.number;
        self.dictionary.map(number) == other.dictionary.as_ref().map(number)
            && match (self.bytes, &other.bytes) {
                (StoredBytes::Inline(mut segments), OwnedValue::Inline(bytes)) => segments
                    .try_fold(&bytes[..], |rest, segment| rest.strip_prefix(segment))
                    .is_some_and(<[u8]>::is_empty),
                (StoredBytes::Large(blob), OwnedValue::Large(other)) => Arc::ptr_eq(blob, other),
                _ => false,
            }
    }
}

/// A stored value that can be used without its shard's lock.
pub struct DetachedValue {
    pub bytes: OwnedValue,
    pub dictionary: Option<Arc<Dictionary>>,
}

impl DetachedValue {
    /// `None` if it is plain.
    pub fn decoder(&self) -> Option<Decoder> {
        let dictionary = Arc::clone(self.dictionary.as_ref()?);
        Some(Decoder::new(self.bytes.clone(), dictionary).expect("a value was checked when it was stored"))
    }

    pub fn to_plain(&self) -> OwnedValue {
        match self.decoder() {
            Some(decoder) => decoder.into_value().expect("a value was checked when it was stored"),
            None => self.bytes.clone(),
        }
    }
}
