//! A write compresses its own value before it stores it.
//!
//! A small one does so while the compressors are saturated. Storing it plain first would cost more: it is copied out
//! and compared, and moves to another size class. A large one does so if other writes have left it nothing else to
//! compress.

use std::sync::Arc;

use super::codebook::{Codebook, Treatment};
use super::codec::Encoder;
use super::format::{Encoding, Progress};
use crate::store::items::content::Content;
use crate::store::{Blocked, Event, Key, MAX_INLINE_VALUE, StoreHandle, Value};

/// What a write that is blocked has made of its value.
pub struct Incoming {
    progress: Progress,
    encoder: Arc<Encoder>,
}

impl Incoming {
    pub fn memory(&self) -> usize {
        self.progress.memory()
    }
}

impl StoreHandle<'_> {
    /// Otherwise [`StoreHandle::with_compressed`] would pass the value on plain.
    #[inline(always)]
    pub(in crate::store) fn may_compress_incoming(&self, len: usize) -> bool {
        len > MAX_INLINE_VALUE
            || self.store().compression.is_saturated(self.now())
            || self.writes.assist.incoming.is_some()
    }

    /// Makes room for the value, and passes it to `write`, compressed if that is due.
    pub(in crate::store) fn with_compressed<T, E>(
        &mut self,
        key: Key,
        value: Value,
        write: impl FnOnce(&mut Self, Content) -> Result<T, E>,
    ) -> Result<Result<T, E>, Blocked> {
        let (compression, earlier) = (&self.store().compression, self.writes.assist.incoming.take());
        let is_due =
            earlier.is_some() || value.len() <= MAX_INLINE_VALUE || self.is_last_resort(key, value.len())?;
        let codebook = compression.codebook().filter(|_| is_due);
        let chosen =
            codebook.as_ref().and_then(|book| Some((book, self.encoder_for(book, key, value.len())?)));
        let Some((codebook, encoder)) = chosen else {
            self.require_room(key, value.len())?;
            return Ok(write(self, Content::Plain(value)));
        };
        let start = || Progress::Partial(Encoding::new(value.len(), encoder));
        let earlier = earlier.filter(|earlier| Arc::ptr_eq(&earlier.encoder, encoder));
        let progress =
            self.encode_for_a_turn(earlier.map_or_else(start, |earlier| earlier.progress), value, encoder);
        let room = match &progress {
            Progress::Partial(_) => Err(Blocked::Yield),
            Progress::Done(bytes) => self.require_room(key, bytes.value().len()),
            Progress::Incompressible => self.require_room(key, value.len()),
        };
        if let Err(blocked) = room {
            self.writes.assist.incoming = Some(Box::new(Incoming { progress, encoder: Arc::clone(encoder) }));
            return Err(blocked);
        }
        // A flush needs the shard's lock, so none comes between the test of the generation and the write.
        self.locks.shard_of(key);
        Ok(match progress {
            Progress::Done(bytes) if compression.is_current(codebook.generation) => {
                write(self, Content::Compressed(bytes.value(), &encoder.dictionary))
                    .inspect(|_| self.counters.count(Event::CompressedInline))
            }
            _ => write(self, Content::Plain(value)),
        })
    }

    fn is_last_resort(&mut self, key: Key, len: usize) -> Result<bool, Blocked> {
        self.compress_for(key, len)?;
        Ok(self.store().compression.is_assisted(self.now()) && !self.locks.shard_of(key).reserve(len, 0))
    }

    fn encoder_for<'c>(&mut self, codebook: &'c Codebook, key: Key, len: usize) -> Option<&'c Arc<Encoder>> {
        let shard = self.locks.shard_of(key);
        let family = shard.may_compress(key, len).then(|| shard.classifier.classify(key.bytes))?;
        if let Treatment::Encode(encoder) = codebook.families.get(&family)? { Some(encoder) } else { None }
    }
}
