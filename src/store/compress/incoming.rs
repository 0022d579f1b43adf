//! While the compressors are saturated, a write compresses its own small value before it stores it.
//!
//! Storing it plain first would cost twice as much: it is copied out and compared, and moves to another size class.

use std::sync::Arc;

use super::codebook::{Codebook, Treatment};
use super::{Dictionary, format};
use crate::store::items::content::Content;
use crate::store::value::OwnedValue;
use crate::store::{Blocked, Event, Key, MAX_INLINE_VALUE, StoreHandle, Value};

impl StoreHandle<'_> {
    /// Makes room for the value, and passes it to `write`, compressed if that pays.
    pub(in crate::store) fn with_compressed<T, E>(
        &mut self,
        key: Key,
        value: Value,
        write: impl FnOnce(&mut Self, Content) -> Result<T, E>,
    ) -> Result<Result<T, E>, Blocked> {
        let compression = &self.store().compression;
        let codebook = compression.codebook().filter(|_| value.len() <= MAX_INLINE_VALUE);
        let encoded = codebook.as_ref().and_then(|codebook| self.encode_incoming(codebook, key, value));
        self.require_room(key, encoded.as_ref().map_or(value, |(bytes, _)| bytes.value()).len())?;
        // A flush needs the shard's lock, so none comes between this test and the write.
        self.locks.shard_of(key);
        let is_current =
            codebook.as_ref().is_some_and(|codebook| compression.is_current(codebook.generation));
        let Some((bytes, dictionary)) = encoded.filter(|_| is_current) else {
            return Ok(write(self, Content::Plain(value)));
        };
        let written = write(self, Content::Compressed(bytes.value(), dictionary));
        self.counters.add(Event::CompressedInline, written.is_ok().into());
        Ok(written)
    }

    fn encode_incoming<'c>(
        &mut self,
        codebook: &'c Codebook,
        key: Key,
        value: Value,
    ) -> Option<(OwnedValue, &'c Arc<Dictionary>)> {
        let shard = self.locks.shard_of(key);
        let family = shard.may_compress(key, value.len()).then(|| shard.classifier.classify(key.bytes))?;
        let Treatment::Encode(encoder) = codebook.families.get(&family)? else { return None };
        self.unlock();
        Some((format::encode(value, encoder)?, &encoder.dictionary))
    }
}
