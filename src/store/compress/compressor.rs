//! A background task, of which there may be several. Each step takes a batch from its shards' backlogs, trains what
//! is due, and compresses the batch.

use std::iter::StepBy;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::candidate::Visit;
use super::codebook::Codebook;
use super::codec::{Effort, Encoder};
use super::families::Families;
use super::{BACKLOG_SHARE, Compression, MIN_FULLNESS, WorkingMemory, format, trainer};
use crate::store::items::backlog::Queue;
use crate::store::{Seconds, Store};
use crate::time;

const PAUSE: Duration = Duration::from_millis(25);
const IDLE_PAUSE: Duration = Duration::from_millis(100);
/// After a search that found nothing, the pause is this many times as long as the search.
const BACKOFF: u32 = 200;
/// The least effort for a backlog of over this part of the one at which writes compress, beyond what free memory
/// covers.
const EFFORTS: [(f32, Effort); 3] = [(0.75, Effort::Quick), (0.4, Effort::Light), (0.15, Effort::Normal)];
/// Dictionaries are trained once the memory would be full within this time, at the rate at which it fills.
const TRAINING_LEAD: Duration = Duration::from_secs(1);
/// A review gains little for its cost, and only once new values need the room. So this many bytes are reviewed for
/// each that is written, and the second number at each step.
const REVIEW_RATE: usize = 4;
const MIN_REVIEW: usize = 16 << 10;
/// One that makes no step for this long is no longer waited for. The least CPU budget adds the second number of times
/// its last step.
const MAX_SILENCE: Seconds = 5;
const MAX_DEBT: u32 = 100;
/// After this many batches in a row at the least effort, it cannot keep up. The writes then compress their own values
/// for the given time, after which it gets another try.
const SATURATED_STEPS: usize = 8;
const SATURATED_SECONDS: Seconds = 5;
const VISITS_PER_LOCK: usize = 16;
const MAX_VISITS: usize = 4096;
const PLAIN: &[Queue] = &[Queue::Large, Queue::Small];

pub fn max_batch_bytes(memory_limit: usize) -> usize {
    (memory_limit / 256).clamp(16 << 10, 512 << 10)
}

/// For a `backlog` of plain values in this much `memory`.
fn effort(backlog: usize, memory: usize, fullness: f32) -> Effort {
    let urgency = (backlog as f32 / memory as f32 - 2.0 * (1.0 - fullness)) * BACKLOG_SHARE as f32;
    EFFORTS.iter().find(|&&(least, _)| urgency > least).map_or(Effort::Thorough, |&(_, effort)| effort)
}

impl Store {
    /// Whether more writes would leave values less well compressed than they could be. A random shard stands for all.
    pub fn is_compression_hurried(&self) -> bool {
        let backlog = || self.shards.lock(fastrand::usize(..self.shards())).items.backlog.plain_bytes();
        self.compression.expects_gain(self.clock.now())
            && self.fullness() >= MIN_FULLNESS
            && effort(backlog(), self.memory_limit() / self.shards(), self.fullness()) != Effort::Thorough
    }
}

pub struct Compressor {
    compression: Arc<Compression>,
    /// Its own shards, and the rest of the current pass over them.
    shards: StepBy<Range<usize>>,
    unvisited: StepBy<Range<usize>>,
    /// The memory's fullness at the last step, and when that was.
    last_fullness: (f32, Instant),
    /// The plain bytes that it may review.
    review_credit: usize,
    quick_steps: usize,
    memory: WorkingMemory,
}

/// What the backlogs of its shards hold.
#[derive(Default)]
struct Waiting {
    plain: usize,
    /// The memory of the plain items.
    bytes: usize,
    reviews: usize,
}

struct Search<'a> {
    codebook: &'a Codebook,
    queues: &'static [Queue],
    /// Some items stay in their queues when they are visited, so only this many are.
    count: usize,
    max_len: usize,
    effort: Effort,
}

#[derive(Default)]
struct Batch<'a> {
    visits: Vec<Visit<'a>>,
    looked_at: usize,
    /// The plain length of the candidates.
    bytes: usize,
}

impl<'a> Batch<'a> {
    fn add(&mut self, visit: Option<Visit<'a>>) {
        self.looked_at += 1;
        self.bytes +=
            visit.as_ref().filter(|visit| visit.candidate.is_some()).map_or(0, |visit| visit.plain_len);
        self.visits.extend(visit);
    }

    fn is_full(&self, store: &Store) -> bool {
        self.bytes >= max_batch_bytes(store.memory_limit()) || self.looked_at >= MAX_VISITS
    }
}

impl Compressor {
    /// `count` compressors divide the shards. They share them if there are fewer shards than that.
    pub fn new(store: &Store, number: usize, count: usize) -> Self {
        store.compression.expects_gain_until.store(store.clock.now() + MAX_SILENCE, Relaxed);
        let shards = (number % store.shards()..store.shards()).step_by(count);
        Self {
            compression: Arc::clone(&store.compression),
            unvisited: shards.clone(),
            shards,
            last_fullness: (store.fullness(), time::now()),
            review_credit: 0,
            quick_steps: 0,
            memory: WorkingMemory::new(&store.compression),
        }
    }

    /// All compressors forget what they have learned of the values.
    pub fn reset(&self) {
        self.compression.generation.fetch_add(1, Relaxed);
    }

    /// Returns how long to pause before the next step.
    pub fn step(&mut self, store: &Store, now: Seconds) -> Duration {
        let started = time::now();
        let (pause, may_gain) = self.work(store, now, started);
        let until = now + MAX_SILENCE + (time::since(started) * MAX_DEBT).as_secs() as Seconds;
        self.compression.expects_gain_until.store(if may_gain { until } else { 0 }, Relaxed);
        pause
    }

    /// Also returns whether the values may compress, for all that is known.
    fn work(&mut self, store: &Store, now: Seconds, started: Instant) -> (Duration, bool) {
        let (compression, fullness) = (&store.compression, store.fullness());
        let (earlier, then) = std::mem::replace(&mut self.last_fullness, (fullness, started));
        let codebook = compression.refresh(now);
        if fullness < MIN_FULLNESS {
            self.memory.set(0);
            let growth = (fullness - earlier) * TRAINING_LEAD.div_duration_f32((started - then).max(PAUSE));
            if fullness + growth < 1.0 {
                return (store.clock.until_next(IDLE_PAUSE), true);
            }
            return (if self.train(store, now) { Duration::ZERO } else { PAUSE }, true);
        }

        let (waiting, mut batch) = (self.survey(store), Batch::default());
        let effort =
            effort(waiting.bytes, store.memory_limit() / store.shards() * self.shards.len(), fullness);
        let search =
            |queues, count| Search { codebook: &codebook, queues, count, max_len: usize::MAX, effort };
        self.gather(store, search(PLAIN, waiting.plain), &mut batch);
        let (plain_bytes, max_bytes) = (batch.bytes, max_batch_bytes(store.memory_limit()));
        self.review_credit = (self.review_credit + REVIEW_RATE * plain_bytes + MIN_REVIEW).min(8 * max_bytes);
        if effort == Effort::Thorough && self.review_credit >= max_bytes {
            self.gather(store, search(&[Queue::Review], waiting.reviews), &mut batch);
            self.review_credit = self.review_credit.saturating_sub(batch.bytes - plain_bytes);
        }
        let (has_more, search_time) = (batch.is_full(store), time::since(started));
        self.quick_steps = if effort == Effort::Quick && plain_bytes > 0 { self.quick_steps + 1 } else { 0 };
        if self.quick_steps >= SATURATED_STEPS {
            compression.saturated_until.store(now + SATURATED_SECONDS, Relaxed);
        }
        let has_trained = self.learn_from(store, &batch, now);
        let may_gain = compression.families.lock().may_gain();
        self.memory.set(if may_gain { Encoder::MEMORY + max_bytes } else { 0 });

        batch.visits.retain(|visit| visit.candidate.is_some());
        batch.visits.sort_by_key(|visit| visit.family);
        for of_family in batch.visits.chunk_by(|one, next| one.family == next.family) {
            compress(store, of_family, effort, now);
        }
        let has_learned = has_trained || !Arc::ptr_eq(&codebook, &compression.codebook.load());
        let pause = match (may_gain, has_more || has_learned) {
            (false, _) => IDLE_PAUSE.max(search_time * BACKOFF),
            (true, true) => Duration::ZERO,
            // Each batch indexes its dictionaries anew, so few large ones cost less.
            (true, false) if effort == Effort::Thorough => IDLE_PAUSE,
            (true, false) => PAUSE,
        };
        (pause, may_gain)
    }

    /// Trains one family, if any needs it, and compresses nothing. Returns whether it did.
    pub fn train(&mut self, store: &Store, now: Seconds) -> bool {
        let (codebook, mut batch) = (store.compression.refresh(now), Batch::default());
        let (count, effort) = (self.survey(store).plain, Effort::Quick);
        self.gather(
            store,
            Search { codebook: &codebook, queues: PLAIN, count, max_len: 0, effort },
            &mut batch,
        );
        self.learn_from(store, &batch, now)
    }

    fn learn_from(&self, store: &Store, batch: &Batch, now: Seconds) -> bool {
        store.compression.record_seen(batch.visits.iter().map(|visit| (visit.family, visit.plain_len)), now);
        trainer::train_next(store, now)
    }

    fn survey(&self, store: &Store) -> Waiting {
        let mut waiting = Waiting::default();
        for number in self.shards.clone() {
            let backlog = &store.shards.lock(number).items.backlog;
            waiting.plain += backlog.plain_count();
            waiting.bytes += backlog.plain_bytes();
            waiting.reviews += backlog.count(Queue::Review);
        }
        waiting
    }

    /// The shards take turns.
    fn gather<'a>(&mut self, store: &Store, search: Search<'a>, batch: &mut Batch<'a>) {
        let (end, mut empty_shards) = (batch.looked_at + search.count, 0);
        while !batch.is_full(store) && batch.looked_at < end && empty_shards < self.shards.len() {
            let shard = &mut *store.shards.lock(self.next_shard());
            empty_shards += 1;
            for &queue in search.queues {
                for _ in 0..shard.items.backlog.count(queue).min(VISITS_PER_LOCK) {
                    let Some(slot) =
                        shard.items.backlog.next_in_turn(queue).filter(|_| !batch.is_full(store))
                    else {
                        break;
                    };
                    batch.add(search.codebook.visit(shard, slot, search.max_len, search.effort));
                    empty_shards = 0;
                }
            }
        }
    }

    fn next_shard(&mut self) -> usize {
        self.unvisited.next().unwrap_or_else(|| {
            self.unvisited = self.shards.clone();
            self.unvisited.next().expect("a compressor has a shard")
        })
    }
}

impl Drop for Compressor {
    /// Nothing may wait for a compressor that has gone, and no other may come to free the dictionaries.
    fn drop(&mut self) {
        self.compression.expects_gain_until.store(0, Relaxed);
        self.compression.saturated_until.store(0, Relaxed);
        let families = &mut *self.compression.families.lock();
        *families = Families::default();
        self.compression.publish(families);
    }
}

/// The visits are all of one family.
fn compress(store: &Store, visits: &[Visit], effort: Effort, now: Seconds) {
    let (mut slower, mut plain_bytes, mut stored_bytes) = (None, 0, 0);
    for (candidate, quick) in visits.iter().flat_map(|visit| &visit.candidate) {
        let encoder: &Encoder = match effort {
            Effort::Quick => quick,
            _ => slower.get_or_insert_with(|| Encoder::new(Arc::clone(&quick.dictionary), effort)),
        };
        let plain = candidate.value.to_plain();
        let encoded = format::encode(plain.value(), encoder);
        if candidate.value.dictionary.is_none() {
            plain_bytes += plain.value().len();
            stored_bytes += encoded.as_ref().unwrap_or(&plain).value().len();
        }
        if let Some(encoded) = encoded {
            let shard = &mut store.shards.lock(candidate.shard(store));
            candidate.replace(store, shard, &encoded, &encoder.dictionary);
            shard.trim();
        }
        time::yield_now();
    }
    if let Some(family) = store.compression.families.lock().get_mut(visits[0].family) {
        family.record_outcome(effort, plain_bytes, stored_bytes, now);
    }
}
