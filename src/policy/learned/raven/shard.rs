//! One shard: it keeps histories, requests victims from the learner, and falls back to LRU.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::params::RavenParams;
use super::{Candidate, CandidateBatch, Read, Sample, Victim, VictimQueue};
use crate::learn::{LocalDecisions, SampleBuffer};
use crate::memory::PagedVec;
use crate::policy::collections::lists::Lists;
use crate::policy::learned::history::{History, HistoryCache};
use crate::policy::{Hit, Policy, Prefetch, PrefetchHint, Removal, Residents, Slot, Write, min_residency};
use crate::sketch::KeySample;

/// Requests are presumed dropped after this many evictions without a reply.
const BATCH_TIMEOUT: u32 = 1 << 14;
/// At most one victim is requested in advance per this many items, or it would be stale.
const ITEMS_PER_BATCH: usize = 32;

pub struct ShardConfig {
    pub params: RavenParams,
    pub shards: usize,
    pub max_ahead: usize,
    pub seed: u64,
}

pub struct Raven {
    order: Lists<1>,
    histories: PagedVec<History>,
    /// The count of inserts when each item was last written.
    written: PagedVec<u32>,
    evicted: HistoryCache,
    victims: VecDeque<Victim>,
    /// The numbers of the last batch requested, and of the last answered.
    requested: u32,
    answered: u32,
    unanswered_evictions: u32,
    requests: u32,
    inserts: u32,
    /// The shard's item count when full.
    items: usize,
    sample: KeySample,
    sample_buffer: SampleBuffer<Sample>,
    victim_queue: Arc<VictimQueue>,
    decisions: LocalDecisions,
    random: fastrand::Rng,
    config: ShardConfig,
}

impl Raven {
    pub fn new(
        config: ShardConfig,
        sample_buffer: SampleBuffer<Sample>,
        victim_queue: Arc<VictimQueue>,
        decisions: LocalDecisions,
    ) -> Self {
        let (order, histories, written, evicted, victims) = Default::default();
        victim_queue.chosen.lock().clear();
        Self {
            order,
            histories,
            written,
            evicted,
            victims,
            requested: 0,
            answered: 0,
            unanswered_evictions: 0,
            requests: 0,
            inserts: 0,
            items: 1,
            sample: KeySample::NONE,
            sample_buffer,
            victim_queue,
            decisions,
            random: fastrand::Rng::with_seed(config.seed),
            config,
        }
    }

    fn rescale(&mut self, residents: &dyn Residents) {
        let RavenParams { window, samples, online, .. } = self.config.params;
        self.items = residents.count_when_full().max(1);
        let share = samples as f64 / (window * (self.items * self.config.shards) as f64);
        self.sample = if online { KeySample::with_rate(share) } else { KeySample::NONE };
    }

    fn is_sampled(&self, hash: u64) -> bool {
        self.sample.contains(hash >> 24)
    }

    fn access(&mut self, past: History, is_read: bool, hash: u64, size: u32) -> History {
        self.requests = self.requests.wrapping_add(1);
        let history = past.after(is_read, self.requests, self.items);
        if self.is_sampled(hash) {
            self.sample_buffer.push(Sample::Read(Read {
                is_read,
                now: self.requests,
                hash,
                history,
                size,
                items: self.items as u32,
            }));
        }
        history
    }

    fn has_min_residency(&self, slot: Slot) -> bool {
        self.inserts.wrapping_sub(self.written[slot]) as usize >= min_residency(self.written.len())
    }

    fn sample_candidates(&mut self, residents: &dyn Residents) -> CandidateBatch {
        let (count, wanted) = (self.histories.len(), self.config.params.candidates);
        let mut slots: Vec<Slot> = if count <= 4 * wanted {
            self.random.choose_multiple(0..count, wanted)
        } else {
            (0..wanted).map(|_| self.random.usize(..count)).collect()
        };

        slots.retain(|&slot| self.has_min_residency(slot));
        let candidate = |&slot: &Slot| {
            let history = self.histories[slot];
            Candidate {
                history,
                size: residents.size(slot),
                age: history.periods_until(self.requests, self.items),
            }
        };
        self.requested = self.requested.wrapping_add(1);
        CandidateBatch { number: self.requested, candidates: slots.iter().map(candidate).collect(), slots }
    }

    /// Requests several at once, when half of the queued victims are used.
    fn request_victims(&mut self, residents: &dyn Residents) {
        self.unanswered_evictions += 1;
        if self.unanswered_evictions == BATCH_TIMEOUT {
            (self.answered, self.unanswered_evictions) = (self.requested, 0);
        }
        let wanted = (residents.count() / ITEMS_PER_BATCH).clamp(1, self.config.max_ahead);
        let ahead = self.victims.len() + self.requested.wrapping_sub(self.answered) as usize;
        if ahead <= wanted / 2 {
            for _ in ahead..wanted {
                let batch = self.sample_candidates(residents);
                self.sample_buffer.push(Sample::CandidateBatch(Box::new(batch)));
            }
            self.sample_buffer.flush();
        }
    }

    /// Never blocks: if the learner holds the lock, the next eviction collects the victims.
    fn take_chosen(&mut self) -> Option<Slot> {
        for (number, victim) in
            self.victim_queue.chosen.try_lock().iter_mut().flat_map(|chosen| chosen.drain(..))
        {
            if self.requested.wrapping_sub(number) < self.requested.wrapping_sub(self.answered) {
                (self.answered, self.unanswered_evictions) = (number, 0);
                self.victims.extend(victim);
            }
        }
        loop {
            let Victim { slot, accessed } = self.victims.pop_front()?;
            if slot < self.histories.len()
                && self.histories[slot].accessed == accessed
                && self.has_min_residency(slot)
            {
                return Some(slot);
            }
        }
    }
}

impl Policy for Raven {
    fn hit(&mut self, slot: Slot, hit: Hit, _: &dyn Residents) {
        self.order.move_to(slot, 0, 0);
        self.histories[slot] = self.access(self.histories[slot], true, hit.hash, hit.size);
    }

    fn insert(&mut self, write: &Write, residents: &dyn Residents) {
        self.inserts = self.inserts.wrapping_add(1);
        if self.inserts < 64 || self.inserts.is_multiple_of(64) {
            self.rescale(residents);
        }
        let past = self.evicted.take(write.hash);
        let history = self.access(past, write.fills_miss, write.hash, write.size);
        self.order.push(0, 0);
        self.histories.push(history);
        self.written.push(self.inserts);
    }

    fn overwrite(&mut self, slot: Slot, write: &Write, _: &dyn Residents) {
        self.histories[slot] = self.access(self.histories[slot], write.fills_miss, write.hash, write.size);
        self.order.move_to(slot, 0, 0);
        self.written[slot] = self.inserts;
    }

    fn victim(&mut self, residents: &dyn Residents) -> Slot {
        self.decisions.count();
        if self.victim_queue.has_model.load(Relaxed) {
            self.request_victims(residents);
            if let Some(slot) = self.take_chosen() {
                self.decisions.count_model_decision();
                return slot;
            }
        }
        self.order.oldest(0).expect("there is an item to evict")
    }

    fn remove(&mut self, slot: Slot, why: Removal, residents: &dyn Residents) {
        self.order.swap_remove(slot, 0);
        self.written.swap_remove(slot);
        let (history, hash) = (self.histories.swap_remove(slot), residents.hash(slot));
        match why {
            Removal::Evicted => self.evicted.put(
                hash,
                history,
                HistoryCache::capacity_for(self.config.params.history, self.items, residents.capacity()),
            ),
            _ if self.is_sampled(hash) => self.sample_buffer.push(Sample::Deleted(hash)),
            _ => {}
        }
    }

    fn memory(&self) -> usize {
        self.order.memory()
            + self.histories.memory()
            + self.written.memory()
            + self.evicted.memory()
            + self.sample_buffer.memory()
    }
}

impl Prefetch for Raven {
    fn prefetch_item(&self, PrefetchHint { slot, .. }: PrefetchHint) {
        self.order.prefetch(slot);
        self.histories.prefetch(slot);
    }

    fn prefetch_item_links(&self, PrefetchHint { slot, .. }: PrefetchHint) {
        self.order.prefetch_neighbours(slot);
    }
}
