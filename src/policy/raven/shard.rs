//! One shard: it keeps histories, orders victims from the learner, and is LRU when it has none.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::{Ballot, Desk, Read, Sample, Subject, Victim};
use crate::learn::{DecisionTally, Feed};
use crate::memory::PagedVec;
use crate::policy::history::{Archive, History};
use crate::policy::lists::Lists;
use crate::policy::network_tuning::RavenTuning;
use crate::policy::{Coming, Hit, Policy, Removal, Residents, Slot, Write, minimum_stay};

/// Ballots are taken for lost, with a dropped batch, after this many evictions without an answer.
const PATIENCE: u32 = 1 << 14;
/// A victim chosen further ahead than this share of the items would be out of date.
const ITEMS_PER_BALLOT: usize = 32;

pub struct Plan {
    pub tuning: RavenTuning,
    pub shards: usize,
    pub most_ahead: usize,
    pub seed: u64,
}

pub struct Raven {
    order: Lists<1>,
    histories: PagedVec<History>,
    /// The count of inserts when each item was last written.
    written: PagedVec<u32>,
    evicted: Archive,
    victims: VecDeque<Victim>,
    /// The numbers of the latest ballot, and of the latest that was answered.
    ordered: u32,
    answered: u32,
    unanswered_evictions: u32,
    requests: u32,
    inserts: u32,
    /// How many the shard holds when full.
    items: usize,
    /// Of all hashes, in 2^32nds.
    sampled_share: u32,
    feed: Feed<Sample>,
    desk: Arc<Desk>,
    decisions: DecisionTally,
    random: fastrand::Rng,
    plan: Plan,
}

impl Raven {
    pub fn new(plan: Plan, feed: Feed<Sample>, desk: Arc<Desk>, decisions: DecisionTally) -> Self {
        let (order, histories, written, evicted, victims) = Default::default();
        desk.elected.lock().clear();
        Self {
            order,
            histories,
            written,
            evicted,
            victims,
            ordered: 0,
            answered: 0,
            unanswered_evictions: 0,
            requests: 0,
            inserts: 0,
            items: 1,
            sampled_share: 0,
            feed,
            desk,
            decisions,
            random: fastrand::Rng::with_seed(plan.seed),
            plan,
        }
    }

    fn rescale(&mut self, residents: &dyn Residents) {
        let RavenTuning { window, samples, online, .. } = self.plan.tuning;
        self.items = residents.count_when_full().max(1);
        let share = samples as f64 / (window * (self.items * self.plan.shards) as f64);
        self.sampled_share = if online { (share * f64::from(u32::MAX)) as u32 } else { 0 };
    }

    fn is_sampled(&self, hash: u64) -> bool {
        ((hash >> 24) as u32) < self.sampled_share
    }

    fn access(&mut self, past: History, is_read: bool, hash: u64, size: u32) -> History {
        self.requests = self.requests.wrapping_add(1);
        let history = past.after(is_read, self.requests, self.items);
        if history != past && self.is_sampled(hash) {
            self.feed.push(Sample::Read(Read { hash, history, size, items: self.items as u32 }));
        }
        history
    }

    fn has_stayed(&self, slot: Slot) -> bool {
        self.inserts.wrapping_sub(self.written[slot]) as usize >= minimum_stay(self.written.len())
    }

    fn ballot(&mut self, residents: &dyn Residents) -> Ballot {
        let (count, wanted) = (self.histories.len(), self.plan.tuning.candidates);
        let mut slots: Vec<Slot> = if count <= 4 * wanted {
            self.random.choose_multiple(0..count, wanted)
        } else {
            (0..wanted).map(|_| self.random.usize(..count)).collect()
        };

        slots.retain(|&slot| self.has_stayed(slot));
        let subject = |&slot: &Slot| {
            let history = self.histories[slot];
            Subject {
                history,
                size: residents.size(slot),
                age: history.laps_until(self.requests, self.items),
            }
        };
        self.ordered = self.ordered.wrapping_add(1);
        Ballot { number: self.ordered, subjects: slots.iter().map(subject).collect(), slots }
    }

    /// Orders several at once, when half of those ahead are used up.
    fn order_victims(&mut self, residents: &dyn Residents) {
        self.unanswered_evictions += 1;
        if self.unanswered_evictions == PATIENCE {
            (self.answered, self.unanswered_evictions) = (self.ordered, 0);
        }
        let wanted = (residents.count() / ITEMS_PER_BALLOT).clamp(1, self.plan.most_ahead);
        let ahead = self.victims.len() + self.ordered.wrapping_sub(self.answered) as usize;
        if ahead <= wanted / 2 {
            for _ in ahead..wanted {
                let ballot = self.ballot(residents);
                self.feed.push(Sample::Ballot(Box::new(ballot)));
            }
            self.feed.flush();
        }
    }

    /// Never waits: if the learner is at the desk, the victims are collected next time.
    fn elected(&mut self) -> Option<Slot> {
        for (number, victim) in self.desk.elected.try_lock().iter_mut().flat_map(|elected| elected.drain(..))
        {
            if self.ordered.wrapping_sub(number) < self.ordered.wrapping_sub(self.answered) {
                (self.answered, self.unanswered_evictions) = (number, 0);
                self.victims.push_back(victim);
            }
        }
        loop {
            let Victim { slot, accessed } = self.victims.pop_front()?;
            if slot < self.histories.len()
                && self.histories[slot].accessed == accessed
                && self.has_stayed(slot)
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

    fn overwrite(&mut self, slot: Slot, _: &Write, _: &dyn Residents) {
        self.order.move_to(slot, 0, 0);
        self.written[slot] = self.inserts;
    }

    fn victim(&mut self, residents: &dyn Residents) -> Slot {
        self.decisions.count();
        if self.desk.has_model.load(Relaxed) {
            self.order_victims(residents);
            if let Some(slot) = self.elected() {
                self.decisions.credit_model();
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
                Archive::room(self.plan.tuning.history, self.items, residents.capacity()),
            ),
            _ if self.is_sampled(hash) => self.feed.push(Sample::Deleted(hash)),
            _ => {}
        }
    }

    fn memory(&self) -> usize {
        self.order.memory()
            + self.histories.memory()
            + self.written.memory()
            + self.evicted.memory()
            + self.feed.memory()
    }

    fn prefetch_further(&self, Coming { slot, .. }: Coming) {
        self.order.prefetch_neighbours(slot);
    }

    fn prefetch(&self, Coming { slot, .. }: Coming) {
        self.order.prefetch(slot);
        self.histories.prefetch(slot);
    }
}
