//! A background task that moves values to one file, a batch at a time. A value leaves memory only after its write has
//! succeeded, so no request reads a write buffer, and a failed write loses nothing.
//!
//! The simulator takes the same decisions, from [`crate::policy::tiering`], in a loop of its own. That one runs
//! within the request, on one shard, and knows each segment's keys. This one releases every lock around each
//! transfer, and must check afterwards that each item is unchanged.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use super::log::Log;
use super::space::{Refusal, Stream};
use super::writer_status::Signal;
use super::{IDLE_PAUSE, MAX_WRITE_WAIT};
use crate::policy::tiering::Transfer;
use crate::store::shard::{Demotion, Outgoing};
use crate::store::{Seconds, Store, Wakeup};
use crate::time;

const ITEMS_PER_LOCK: usize = 8;

/// While it fills a batch, it may evict this many batches of items that are not worth a write.
const MAX_REJECTED_BATCHES: usize = 3;

pub struct Writer {
    log: Arc<Log>,
    /// Among the writers of all files.
    number: usize,
    file: usize,
    /// The values that it has taken out of line. Only a panic leaves any here between steps.
    batch: Vec<Outgoing>,
    /// The bytes in the batches of all the file's writers.
    gathered: Arc<AtomicUsize>,
    next_shard: usize,
}

/// What the log allows at the start of a step.
struct Terms {
    /// For the batches of all the file's writers.
    max_gathered: usize,
    scarcity: f32,
    reclaim_evicts: bool,
}

impl Drop for Writer {
    /// No client may wait for a writer that has gone.
    fn drop(&mut self) {
        self.log.flash.report_slow_writer();
    }
}

impl Writer {
    /// The files take turns in the list.
    pub(super) fn for_each_file(log: &Arc<Log>) -> Vec<Self> {
        let gathered: Vec<Arc<AtomicUsize>> = log.flash.devices.iter().map(|_| Arc::default()).collect();
        let writer = |(number, file): (usize, usize)| Self {
            log: Arc::clone(log),
            number,
            file,
            batch: Vec::new(),
            gathered: Arc::clone(&gathered[file]),
            next_shard: 0,
        };
        (0..log.flash.writers.signals.len()).zip((0..gathered.len()).cycle()).map(writer).collect()
    }

    /// Set when memory runs short, or a segment is freed.
    pub fn wakeup(&self) -> Arc<Wakeup> {
        Arc::clone(&self.signal().wakeup)
    }

    fn signal(&self) -> &Signal {
        &self.log.flash.writers.signals[self.number]
    }

    /// Writes one batch, if one is due. Returns how long to pause, which is zero if it did any work.
    pub fn step(&mut self, store: &Store, now: Seconds) -> Duration {
        self.end_batch(store, 0);
        let started = time::now();
        self.signal().is_unavailable.store(true, Relaxed);
        let Some(terms) = self.terms(now) else { return IDLE_PAUSE };
        if !self.gather(store, &terms) {
            self.signal().is_unavailable.store(false, Relaxed);
            return IDLE_PAUSE;
        }
        let outcome = self.write(store);
        self.end_batch(store, outcome.err().map_or(self.batch.len(), |(written, _)| written));
        if outcome == Err((0, Refusal::NoBudget)) {
            self.log.flash.report_slow_writer();
            return IDLE_PAUSE;
        }
        let writers = &self.log.flash.writers;
        writers.make_available();
        if !matches!(outcome, Err((0, _))) && time::since(started) < MAX_WRITE_WAIT {
            writers.is_behind.store(false, Relaxed);
        }
        Duration::ZERO
    }

    /// `None` if it cannot write, or the file's other writers have left too little for a batch.
    fn terms(&self, now: Seconds) -> Option<Terms> {
        let (flash, state) = (&self.log.flash, self.log.lock_at(now));
        let (space, gathered) = (&state.space, self.gathered.load(Relaxed));
        let max_gathered = space.room_in(self.file).min(space.limit.left()).min(flash.write_buffer as u64);
        let wanted = if gathered == 0 { 1 } else { gathered + flash.batch_size() / 2 };
        (state.may_write(self.file) && wanted as u64 <= max_gathered).then(|| Terms {
            max_gathered: max_gathered as usize,
            scarcity: space.limit.scarcity(),
            reclaim_evicts: state.reclaim_evicts,
        })
    }

    /// Takes the values that should leave memory now. Returns whether any should, though it may have rejected all.
    fn gather(&mut self, store: &Store, &Terms { max_gathered, scarcity, reclaim_evicts }: &Terms) -> bool {
        let (flash, memory) = (&*self.log.flash, store.budget.total());
        let is_short = store.budget.free() < flash.headroom() as isize && flash.excess_movable(memory) > 0;
        let min_idle = if is_short { 0 } else { flash.tunables.item_age.get() };
        if min_idle == Seconds::MAX {
            return false;
        }
        // Then a write to flash costs another item its place.
        let is_full = || reclaim_evicts && flash.segments.live_bytes() > flash.segments.capacity() / 2;
        let is_selective = is_short && store.evicts && (scarcity > 0.0 || is_full());
        let test = is_selective.then_some(Transfer::Demotion { scarcity });
        let wants_more = |bytes| bytes < flash.batch_size() && self.gathered.load(Relaxed) < max_gathered;
        let (mut bytes, mut rejected, mut idle_shards) = (0, 0, 0);
        while wants_more(bytes)
            && rejected < MAX_REJECTED_BATCHES * flash.batch_size().min(max_gathered)
            && idle_shards < store.shards()
            && (!is_short || flash.excess_movable(memory) > 0)
        {
            self.next_shard = (self.next_shard + 1) % store.shards();
            let mut shard = store.shards.lock(self.next_shard);
            idle_shards += 1;
            for _ in 0..ITEMS_PER_LOCK {
                if !wants_more(bytes) || (is_short && !shard.has_its_share_of_movable_values()) {
                    break;
                }
                match shard.next_demotion(min_idle, test) {
                    Some(Demotion::Write(outgoing)) => {
                        bytes += outgoing.len();
                        self.gathered.fetch_add(outgoing.len(), Relaxed);
                        self.batch.push(outgoing);
                    }
                    Some(Demotion::Rejected(size)) => rejected += size,
                    None => break,
                }
                idle_shards = 0;
            }
        }
        bytes + rejected > 0
    }

    fn write(&mut self, store: &Store) -> Result<(), (usize, Refusal)> {
        let batch = &self.batch;
        let values = batch.iter().map(|outgoing| (&outgoing.key[..], outgoing.plain_family, &outgoing.value));
        let encoded = store.compression.encode_quickly(values);
        let stored = |index: usize| encoded[index].as_ref().unwrap_or(&batch[index].value);
        let records: Vec<_> =
            (0..batch.len()).map(|index| (&batch[index].key[..], stored(index).bytes.value())).collect();
        self.log.append(Stream::New { file: self.file }, &records, |index, extent| {
            let (key, record) = (store.key(&batch[index].key), Some((extent, stored(index))));
            store.shards.lock(store.shard_of(key.hash)).finish_demotion(key, &batch[index].value, record);
        })
    }

    /// The values after the first `written` go back in line.
    fn end_batch(&mut self, store: &Store, written: usize) {
        let batch = std::mem::take(&mut self.batch);
        self.gathered.fetch_sub(batch.iter().map(Outgoing::len).sum(), Relaxed);
        for outgoing in &batch[written..] {
            let key = store.key(&outgoing.key);
            store.shards.lock(store.shard_of(key.hash)).finish_demotion(key, &outgoing.value, None);
        }
    }
}
