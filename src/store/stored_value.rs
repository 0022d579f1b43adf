//! A value as it is stored: plain, or compressed with a dictionary.

use std::sync::Arc;

use super::compress::Dictionary;
use super::compress::format::{self, Decoder};
use super::value::{OwnedValue, StoredBytes};

const CHECKED: &str = "a value was checked when it was stored";

#[derive(Clone)]
pub struct StoredValue<'a> {
    pub bytes: StoredBytes<'a>,
    /// `None` if the bytes are plain.
    pub dictionary: Option<&'a Arc<Dictionary>>,
    pub plain_len: usize,
}

impl StoredValue<'_> {
    pub fn detach(self) -> DetachedValue {
        DetachedValue { bytes: self.bytes.into_owned(), dictionary: self.dictionary.cloned() }
    }

    pub(super) fn into_plain(self) -> OwnedValue {
        if self.dictionary.is_some() { self.detach().to_plain() } else { self.bytes.into_owned() }
    }

    /// For a compressed value that is short enough to be inline. It is written to the start of the `buffer` for a
    /// given length.
    #[inline(always)]
    pub fn decode_small<'b>(self, dictionary: &Dictionary, buffer: impl FnOnce(usize) -> &'b mut [u8]) {
        format::decode_small(self.bytes.segments(), dictionary, buffer(self.plain_len + format::SLACK));
    }

    /// Up to `len` of the first plain bytes.
    pub fn start(self, len: usize) -> Vec<u8> {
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
        Some(Decoder::new(self.bytes.clone(), dictionary).expect(CHECKED))
    }

    pub fn to_plain(&self) -> OwnedValue {
        match self.decoder() {
            Some(decoder) => decoder.into_value().expect(CHECKED),
            None => self.bytes.clone(),
        }
    }
}
