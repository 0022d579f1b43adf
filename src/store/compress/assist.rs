//! While the compressors are behind, a write makes its room by compressing plain values, and not by evicting.
//!
//! An eviction costs the backend milliseconds, and the quick encoder takes microseconds. The work is in proportion
//! to what is written, holds no lock, and is done in parts between other clients' turns.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::BACKLOG_SHARE;
use super::candidate::Candidate;
use super::codebook::Codebook;
use super::codec::{Effort, Encoder};
use super::format::{Encoding, MIN_SAVING, Progress};
use crate::store::items::backlog::Queue;
use crate::store::shard::Shard;
use crate::store::{Blocked, Event, Key, MAX_INLINE_VALUE, StoreHandle};

/// Plain bytes in one batch of requests: about a third of a millisecond.
const BYTES_PER_TURN: usize = 64 << 10;
/// Items that are looked at in a shard, for one to compress.
const MAX_VISITS: usize = 8;
/// A shard holds few large values, so a large write looks in this many.
const MAX_SHARDS: usize = 8;

/// What one connection has done for the write that it is about to make.
#[derive(Default)]
pub struct Assist {
    /// The plain length of the values that it has taken.
    taken: usize,
    /// A value of several blocks that is partly encoded.
    unfinished: Option<Box<(Candidate, Encoding, Arc<Encoder>)>>,
}

impl Assist {
    /// The most that it buffers.
    #[inline]
    pub fn memory(&self) -> usize {
        self.unfinished.as_ref().map_or(0, |unfinished| unfinished.0.value.bytes.value().len())
    }
}

fn is_behind(shard: &Shard) -> bool {
    shard.items.backlog.plain_bytes() > shard.allowance.bytes() / BACKLOG_SHARE
}

impl StoreHandle<'_> {
    /// Makes room for a value of `len` bytes under the key, as far as compression can.
    #[inline(always)]
    pub(in crate::store) fn compress_for(&mut self, key: Key, len: usize) -> Result<(), Blocked> {
        let has_encoders = self.store().compression.has_encoders.load(Relaxed);
        if has_encoders || self.writes.assist.unfinished.is_some() { self.assist(key, len) } else { Ok(()) }
    }

    /// Whether the writes to come will compress, and so free what would now be evicted from the oldest shard.
    pub(in crate::store) fn will_compress(&mut self) -> bool {
        let store = self.store();
        store.compression.has_encoders.load(Relaxed)
            && store.budget.oldest_shard(None).is_some_and(|number| is_behind(self.locks.shard(number)))
    }

    #[inline(never)]
    fn assist(&mut self, key: Key, len: usize) -> Result<(), Blocked> {
        // Enough even if each value saves the least that any does.
        let max_taken = MIN_SAVING * (key.bytes.len() + len);
        if let Some(unfinished) = self.writes.assist.unfinished.take() {
            let (candidate, encoding, encoder) = *unfinished;
            self.encode(candidate, encoding, &encoder)?;
        }
        while self.writes.assist.taken < max_taken
            && self.lacks_room(key, len)
            && let Some(codebook) = self.store().compression.codebook()
            && let Some((candidate, encoder)) = self.take_candidate(&codebook, key, len, max_taken)
        {
            let plain_len = candidate.value.bytes.value().len();
            self.writes.assist.taken += plain_len;
            self.encode(candidate, Encoding::new(plain_len, encoder), encoder)?;
        }
        self.writes.assist.taken = 0;
        Ok(())
    }

    /// Any room that it finds stays with the key's shard. A large write also leaves some for the small ones that
    /// follow, since those do not compress large values.
    fn lacks_room(&mut self, key: Key, len: usize) -> bool {
        let shard = self.locks.shard_of(key);
        (len > MAX_INLINE_VALUE
            || shard.items.backlog.bytes(Queue::Small) > shard.allowance.bytes() / BACKLOG_SHARE)
            && !shard.reserve(2 * len)
    }

    fn take_candidate<'c>(
        &mut self,
        codebook: &'c Codebook,
        key: Key,
        len: usize,
        max_len: usize,
    ) -> Option<(Candidate, &'c Arc<Encoder>)> {
        // Uploads may have left the buffer budget nothing to spare, but each can then buffer about its own length again.
        let (store, max_buffer) = (self.store(), self.writes.spare_buffer.max(2 * len));
        let max_len = if len > MAX_INLINE_VALUE { max_len.min(max_buffer) } else { MAX_INLINE_VALUE };
        let (shards, queues): (_, &[_]) = match len {
            ..=MAX_INLINE_VALUE => (1, &[Queue::Small]),
            _ => (MAX_SHARDS.min(store.shards()), &[Queue::Large, Queue::Small]),
        };
        (0..shards).find_map(|offset| {
            let shard = self.locks.shard((store.shard_of(key.hash) + offset) % store.shards());
            if !is_behind(shard) {
                return None;
            }
            queues.iter().flat_map(|&queue| [queue; MAX_VISITS]).find_map(|queue| {
                let backlog = &mut shard.items.backlog;
                let slot = backlog.take_newest(queue).or_else(|| backlog.next_in_turn(queue))?;
                codebook.visit(shard, slot, max_len, Effort::Quick)?.candidate
            })
        })
    }

    fn encode(
        &mut self,
        candidate: Candidate,
        mut encoding: Encoding,
        encoder: &Arc<Encoder>,
    ) -> Result<(), Blocked> {
        self.unlock();
        while self.encoded_bytes < BYTES_PER_TURN {
            self.encoded_bytes += encoding.next_len();
            match encoding.step(candidate.value.bytes.value(), encoder) {
                Progress::Partial(rest) => encoding = rest,
                Progress::Incompressible => return Ok(()),
                Progress::Done(encoded) => {
                    let store = self.store();
                    let shard = self.locks.shard(candidate.shard(store));
                    let is_replaced = candidate.replace(store, shard, &encoded, &encoder.dictionary);
                    self.counters.add(Event::CompressedInline, is_replaced.into());
                    return Ok(());
                }
            }
        }
        self.writes.assist.unfinished = Some(Box::new((candidate, encoding, Arc::clone(encoder))));
        self.encoded_bytes = 0;
        Err(Blocked::Yield)
    }
}
