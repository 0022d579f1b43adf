//! The background task that frees segments. A first pass may evict the items that are not worth a rewrite, and a
//! second rewrites the rest.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::IDLE_PAUSE;
use super::log::Log;
use super::scan::{Pass, Scan, Survivor};
use super::space::{Refusal, Stream};
use super::sweep::Sweep;
use crate::memory::PAGE_SIZE;
use crate::policy::Residents;
use crate::policy::tiering::Reclaim;
use crate::store::items::stub::Stub;
use crate::store::{Seconds, Store, Wakeup};

/// A step evicts this many items at most.
const ITEMS_PER_STEP: usize = 2048;

/// How long a segment is set aside when items that no shard holds keep it live. A flush frees those in a moment.
const UNFREED_PAUSE: Duration = Duration::from_millis(250);

pub struct Reclaimer {
    log: Arc<Log>,
    /// Set when room runs short.
    pub wakeup: Arc<Wakeup>,
    job: Option<Job>,
    next_shard: usize,
}

/// The right to reclaim. When it is dropped, as by a panic, a segment that it still has goes back in the queue.
struct Turn {
    log: Arc<Log>,
    segment: Option<usize>,
}

impl Drop for Turn {
    fn drop(&mut self) {
        let mut state = self.log.lock();
        state.reclaims -= 1;
        self.segment.into_iter().for_each(|segment| state.space.queue.seal(segment));
    }
}

/// The freeing of one segment.
struct Job {
    turn: Turn,
    scan: Scan,
    was_filtered: bool,
    /// The write budget that the next record waits for.
    wanted_budget: u64,
    /// For the items whose records could not be read.
    sweep: Sweep,
}

impl Reclaimer {
    pub(super) fn new(log: &Arc<Log>, wakeup: &Arc<Wakeup>) -> Self {
        Self { log: Arc::clone(log), wakeup: Arc::clone(wakeup), job: None, next_shard: 0 }
    }

    /// Returns how long to pause, which is zero if it did any work.
    pub fn step(&mut self, store: &Store, now: Seconds) -> Duration {
        let mut state = self.log.lock_at(now);
        if !state.may_reclaim() || (self.job.is_none() && !state.should_begin_reclaim()) {
            return IDLE_PAUSE;
        }
        let budget = state.space.limit.left();
        state.reclaims += usize::from(self.job.is_none());
        drop(state);
        let has_worked = match self.job.take() {
            None => self.begin(Turn { log: Arc::clone(&self.log), segment: None }, store),
            Some(job) if budget < job.wanted_budget && job.live_bytes() > 0 => {
                self.job = Some(job);
                false
            }
            Some(job) => {
                self.job = job.step(store, &self.log);
                true
            }
        };
        self.log.lock().is_reclaim_stuck = !has_worked;
        if has_worked { Duration::ZERO } else { IDLE_PAUSE }
    }

    /// Returns false if there is nothing that it can do.
    fn begin(&mut self, mut turn: Turn, store: &Store) -> bool {
        let segments = &self.log.flash.segments;
        let live = |segment: usize| segments.all[segment].live_bytes();
        let mut state = self.log.lock();
        if state.space.awaits_quarantine() && !state.space.queue.has_dead(live) {
            return false;
        }
        let is_full = state.space.queue.is_full(live);
        state.reclaim_evicts = is_full;
        drop(state);
        if (is_full && !store.evicts) || self.log.flash.awaits_stubs() {
            return false;
        }
        let has_forecast = is_full
            && store
                .shards
                .each()
                .any(|mut shard| shard.items.count() > 0 && shard.policy.outlook(0).is_some());
        let next = self.log.lock().space.queue.next_reclaim(live, has_forecast);
        let (segment, pass) = match next {
            Some(Reclaim::Compact(segment)) => (segment, Pass::Rewrite),
            Some(Reclaim::Filter(segment)) => (segment, Pass::Filter),
            // Otherwise a segment was sealed meanwhile, and the next step looks again.
            Some(Reclaim::Evict(bytes)) => return !is_full || self.evict_victims(store, bytes),
            None => return false,
        };
        turn.segment = Some(segment);
        let (scan, was_filtered) = (Scan::new(segments, segment, pass), pass == Pass::Filter);
        self.job = Some(Job { turn, scan, was_filtered, wanted_budget: 0, sweep: Sweep::default() });
        true
    }

    /// The shards take turns. Returns whether any had a victim.
    fn evict_victims(&mut self, store: &Store, bytes: u64) -> bool {
        let (mut evicted, mut empty_shards) = (0, 0);
        for _ in 0..ITEMS_PER_STEP.max(store.shards()) {
            if evicted >= bytes || empty_shards == store.shards() {
                break;
            }
            self.next_shard = (self.next_shard + 1) % store.shards();
            let size = store.shards.lock(self.next_shard).evict_for_flash();
            (evicted, empty_shards) =
                (evicted + u64::from(size), if size == 0 { empty_shards + 1 } else { 0 });
        }
        evicted > 0
    }
}

impl Job {
    fn live_bytes(&self) -> u64 {
        self.turn.log.flash.segments.all[self.scan.segment].live_bytes()
    }

    /// Returns `None` once the segment is free, or is left for later.
    fn step(mut self, store: &Store, log: &Log) -> Option<Self> {
        let (segments, segment, live_bytes) = (&log.flash.segments, self.scan.segment, self.live_bytes());
        if live_bytes > 0 && !self.scan.is_done() {
            let survivors = self.scan.read_next(store, log);
            return self.rewrite(&survivors, store, log);
        }
        let next_pass = match self.scan.pass {
            Pass::Filter if log.lock().space.queue.after_filter(segment, live_bytes) => Pass::Rewrite,
            Pass::Filter => {
                self.turn.segment = None;
                return None;
            }
            _ if live_bytes == 0 => {
                self.free(log);
                return None;
            }
            Pass::Rewrite => Pass::Salvage,
            Pass::Salvage => return self.drop_unreachable(store, log),
        };
        self.scan = Scan::new(segments, segment, next_pass);
        Some(self)
    }

    fn rewrite(mut self, survivors: &[Survivor], store: &Store, log: &Log) -> Option<Self> {
        let relocate = |Survivor { key, extent, .. }: &Survivor, to| {
            let key = store.key(key);
            store.shards.lock(store.shard_of(key.hash)).relocate(key, *extent, to);
        };
        let records: Vec<_> =
            survivors.iter().map(|survivor| (&survivor.key[..], survivor.value.value())).collect();
        let outcome =
            log.append(Stream::Rewrites, &records, |index, extent| relocate(&survivors[index], Some(extent)));
        let written = outcome.err().map_or(records.len(), |(written, _)| written);
        log.flash.counters.rewritten_items.inc_by(written as u64);
        self.wanted_budget = 0;
        match outcome {
            Ok(()) => {}
            Err((_, Refusal::NoBudget)) => {
                self.scan.go_back_to(survivors[written].extent);
                self.wanted_budget = survivors[written].extent.len() + 2 * PAGE_SIZE as u64;
            }
            Err(_) if log.lock().space.is_exhausted() => {
                survivors[written..].iter().for_each(|survivor| relocate(survivor, None));
            }
            Err(_) => return None,
        }
        Some(self)
    }

    fn drop_unreachable(mut self, store: &Store, log: &Log) -> Option<Self> {
        let segment = self.scan.segment;
        let is_unreachable = |stub: Stub| log.flash.segments.number_at(stub.extent.address) == segment;
        if self.sweep.step(store, is_unreachable, |shard, slot| shard.remove_lost(slot)) {
            return Some(self);
        }
        self.turn.segment = None;
        log.lock().space.quarantine(segment, UNFREED_PAUSE);
        None
    }

    fn free(mut self, log: &Log) {
        let (segment, counters) = (self.scan.segment, &log.flash.counters);
        self.turn.segment = None;
        log.flash.segments.all[segment].generation.store(0, Relaxed);
        log.lock().space.queue.release(segment);
        if self.was_filtered { &counters.evicted_segments } else { &counters.compacted_segments }.inc();
        log.flash.writers.make_available();
        log.flash.writers.wake_available();
    }
}
