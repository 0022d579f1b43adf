//! While the compressors are behind, a write makes its room by compressing plain values, and not by evicting.
//!
//! An eviction costs the backend milliseconds, and the quick encoder takes microseconds. The work is in proportion
//! to what is written, holds no lock, and is done in parts between other clients' turns.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Lag;
use super::candidate::Candidate;
use super::codebook::Codebook;
use super::codec::{Effort, Encoder};
use super::format::{Encoding, MIN_SAVING, Progress};
use super::incoming::Incoming;
use crate::store::budget::Reservation;
use crate::store::items::backlog::Queue;
use crate::store::shard::Shard;
use crate::store::{Blocked, Event, Key, MAX_INLINE_VALUE, StoreHandle, Value};

/// Plain bytes in one batch of requests: about a third of a millisecond.
const BYTES_PER_TURN: usize = 64 << 10;
/// Items that are looked at in a queue, and shards that are looked in, for one value to compress.
const MAX_VISITS: usize = 8;
const MAX_SHARDS: usize = 8;

/// What one connection has done for the write that it is about to make.
#[derive(Default)]
pub struct Assist {
    /// What it has freed.
    room: Reservation,
    /// The plain length of the values that it has taken, and that freed nothing.
    wasted: usize,
    unfinished: Option<Box<Unfinished>>,
    pub(super) incoming: Option<Box<Incoming>>,
}

/// A value whose encoding goes on in the next turn.
struct Unfinished {
    candidate: Candidate,
    progress: Progress,
    encoder: Arc<Encoder>,
}

impl Assist {
    /// The most that it buffers.
    #[inline]
    pub fn memory(&self) -> usize {
        self.unfinished.as_ref().map_or(0, |unfinished| unfinished.candidate.value.bytes.value().len())
            + self.incoming.as_ref().map_or(0, |incoming| incoming.memory())
    }
}

/// Where a write may look for values to compress.
struct Search {
    queues: &'static [Queue],
    max_len: usize,
    /// From its own on.
    shards: usize,
}

impl Search {
    fn lag(&self, shard: &Shard) -> Lag {
        let backlog = self.queues.iter().map(|&queue| shard.items.backlog.bytes(queue));
        Lag::of(backlog.sum(), shard.allowance.bytes())
    }

    fn take<'c>(&self, shard: &mut Shard, codebook: &'c Codebook) -> Option<(Candidate, &'c Arc<Encoder>)> {
        if self.lag(shard) == Lag::None {
            return None;
        }
        self.queues.iter().flat_map(|&queue| [queue; MAX_VISITS]).find_map(|queue| {
            let backlog = &mut shard.items.backlog;
            let slot = backlog.take_newest(queue).or_else(|| backlog.next_in_turn(queue))?;
            codebook.visit(shard, slot, self.max_len, Effort::Quick)?.candidate
        })
    }
}

impl StoreHandle<'_> {
    /// Makes room for a value of `len` bytes under the key, as far as compression can.
    #[inline(always)]
    pub(in crate::store) fn compress_for(&mut self, key: Key, len: usize) -> Result<(), Blocked> {
        let has_encoders = self.store().compression.has_encoders.load(Relaxed);
        if has_encoders || self.writes.assist.unfinished.is_some() { self.assist(key, len) } else { Ok(()) }
    }

    /// Whether the writes to come will compress, and so free what would now be evicted.
    pub(in crate::store) fn will_compress(&mut self) -> bool {
        let store = self.store();
        let is_behind =
            |shard: &Shard| Lag::of(shard.items.backlog.plain_bytes(), shard.allowance.bytes()) > Lag::None;
        store.compression.has_encoders.load(Relaxed)
            && (store.compression.is_assisted(self.now())
                || (0..MAX_SHARDS.min(store.shards())).any(|number| is_behind(self.locks.shard(number))))
    }

    #[inline(never)]
    fn assist(&mut self, key: Key, len: usize) -> Result<(), Blocked> {
        if let Some(unfinished) = self.writes.assist.unfinished.take() {
            self.encode(unfinished.candidate, unfinished.progress, &unfinished.encoder)?;
        }
        // A large write also leaves some room for the small ones that follow, since those compress no large value.
        let (wanted, max_wasted) = (2 * len, MIN_SAVING * (key.bytes.len() + len));
        let (store, search) = (self.store(), self.search_for(key, len));
        let own = store.shard_of(key.hash);
        while search.shards > 0
            && self.writes.assist.wasted < max_wasted
            && !self.locks.shard_of(key).reserve(wanted, self.writes.assist.room.bytes())
            && let Some(codebook) = store.compression.codebook()
            && let Some((candidate, encoder)) = (own..own + search.shards)
                .find_map(|number| search.take(self.locks.shard(number % store.shards()), &codebook))
        {
            if len > MAX_INLINE_VALUE {
                store.compression.report_assistance(self.now());
            }
            let encoding = Encoding::new(candidate.value.bytes.value().len(), encoder);
            self.encode(candidate, Progress::Partial(encoding), encoder)?;
        }
        self.writes.assist.wasted = 0;
        // The shard stays locked for the write.
        self.locks.shard_of(key).allowance.absorb(&mut self.writes.assist.room);
        Ok(())
    }

    fn search_for(&mut self, key: Key, len: usize) -> Search {
        let (store, now) = (self.store(), self.now());
        let shards = MAX_SHARDS.min(store.shards());
        if len > MAX_INLINE_VALUE {
            // Uploads may have left the buffer budget nothing to spare, but each can then buffer about its own
            // length again.
            let max_len = (MIN_SAVING * len).min(self.writes.spare_buffer.max(2 * len));
            return Search { queues: &[Queue::Large, Queue::Small], max_len, shards };
        }
        // Most writes to a full cache have nothing to compress, and must not lock other shards to learn that.
        let search = Search { queues: &[Queue::Small], max_len: MAX_INLINE_VALUE, shards };
        let lag = search.lag(self.locks.shard_of(key));
        if lag == Lag::Far {
            store.compression.report_assistance(now);
        }
        if store.compression.is_assisted(now) {
            search
        } else {
            Search { shards: usize::from(lag > Lag::None), ..search }
        }
    }

    fn encode(
        &mut self,
        candidate: Candidate,
        progress: Progress,
        encoder: &Arc<Encoder>,
    ) -> Result<(), Blocked> {
        let (store, plain) = (self.store(), candidate.value.bytes.value());
        let encoded = match self.encode_for_a_turn(progress, plain, encoder) {
            progress @ Progress::Partial(_) => {
                let encoder = Arc::clone(encoder);
                self.writes.assist.unfinished = Some(Box::new(Unfinished { candidate, progress, encoder }));
                return Err(Blocked::Yield);
            }
            Progress::Done(encoded) => Some(encoded),
            Progress::Incompressible => None,
        };
        let shard = self.locks.shard(candidate.shard(store));
        match encoded.and_then(|encoded| candidate.replace(store, shard, &encoded, &encoder.dictionary)) {
            Some(freed) => {
                shard.allowance.withdraw(freed, &mut self.writes.assist.room);
                self.counters.count(Event::CompressedInline);
            }
            None => self.writes.assist.wasted += plain.len(),
        }
        Ok(())
    }

    /// The result is partial only if the turn is over.
    pub(super) fn encode_for_a_turn(
        &mut self,
        mut progress: Progress,
        plain: Value,
        encoder: &Encoder,
    ) -> Progress {
        self.unlock();
        while let Progress::Partial(encoding) = progress {
            if self.encoded_bytes >= BYTES_PER_TURN {
                self.encoded_bytes = 0;
                return Progress::Partial(encoding);
            }
            self.encoded_bytes += encoding.next_len();
            progress = encoding.step(plain, encoder);
        }
        progress
    }
}
