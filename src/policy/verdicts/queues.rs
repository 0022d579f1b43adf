//! One shard's main and candidate queues.

use std::sync::Arc;

use super::Access;
use super::mailbox::Mailbox;
use super::tickets::Tickets;
use crate::learn::{DecisionTally, Feed};
use crate::memory::PagedVec;
use crate::policy::lists::Lists;
use crate::policy::{Coming, Hit, Policy, Removal, Residents, Slot, Write, minimum_stay};

const MAIN: usize = 0;
const CANDIDATES: usize = 1;
/// A batch is cut short at this fraction of the items, or a small cache would turn over unjudged.
const BATCHES_PER_CACHE: usize = 16;

pub struct Queues {
    order: Lists<2>,
    tickets: Tickets,
    /// The count of inserts when each item was last written.
    written: PagedVec<u32>,
    inserts: u32,
    feed: Feed<Access>,
    mailbox: Arc<Mailbox>,
    decisions: Option<DecisionTally>,
}

impl Queues {
    pub fn new(feed: Feed<Access>, mailbox: Arc<Mailbox>, decisions: Option<DecisionTally>) -> Self {
        let tickets = Tickets::starting_at(mailbox.first_ticket());
        Self {
            order: Lists::default(),
            tickets,
            written: PagedVec::default(),
            inserts: 0,
            feed,
            mailbox,
            decisions,
        }
    }

    /// Asks for a verdict on an item that now waits in the main queue, and obeys those that came.
    fn submit(&mut self, slot: Slot, hash: u64, size: u32, is_read: bool, residents: &dyn Residents) {
        if self.feed.waiting() == 0 {
            self.mailbox.report(residents);
        }
        let is_new = slot == residents.count();
        self.feed.push(Access { hash, size, ticket: self.tickets.issue(slot), is_read, is_new });
        if self.feed.waiting() > self.written.len() / BATCHES_PER_CACHE {
            self.feed.flush();
        }
        for verdict in self.mailbox.collect().into_iter().flatten() {
            let Some(judged) = self.tickets.redeem(verdict.ticket) else { continue };
            self.decisions.iter().for_each(DecisionTally::credit_model);
            if verdict.is_averse {
                self.order.move_to(judged, CANDIDATES, 0);
            }
        }
    }
}

impl Policy for Queues {
    fn hit(&mut self, slot: Slot, hit: Hit, residents: &dyn Residents) {
        self.order.move_to(slot, MAIN, 0);
        self.submit(slot, hit.hash, hit.size, true, residents);
    }

    fn insert(&mut self, write: &Write, residents: &dyn Residents) {
        self.inserts = self.inserts.wrapping_add(1);
        self.decisions.iter().for_each(DecisionTally::count);
        self.order.push(MAIN, 0);
        self.written.push(self.inserts);
        self.submit(self.written.len() - 1, write.hash, write.size, write.fills_miss, residents);
    }

    fn overwrite(&mut self, slot: Slot, write: &Write, residents: &dyn Residents) {
        self.order.move_to(slot, MAIN, 0);
        self.written[slot] = self.inserts;
        self.submit(slot, write.hash, write.size, write.fills_miss, residents);
    }

    fn victim(&mut self, residents: &dyn Residents) -> Slot {
        let stay = minimum_stay(residents.count());
        let stayed = |slot: &Slot| stay.min(self.inserts.wrapping_sub(self.written[*slot]) as usize);
        // Of equals the last wins: the candidate, once it has had its stay.
        let oldest = [MAIN, CANDIDATES].into_iter().filter_map(|queue| self.order.oldest(queue));
        oldest.max_by_key(stayed).expect("there is an item to evict")
    }

    fn remove(&mut self, slot: Slot, _: Removal, _: &dyn Residents) {
        self.order.swap_remove(slot, 0);
        self.tickets.swap_remove(slot);
        self.written.swap_remove(slot);
    }

    fn memory(&self) -> usize {
        self.order.memory() + self.tickets.memory() + self.written.memory() + self.feed.memory()
    }

    fn prefetch_further(&self, Coming { slot, .. }: Coming) {
        self.order.prefetch_neighbours(slot);
    }

    fn prefetch(&self, Coming { slot, read }: Coming) {
        self.order.prefetch(slot);
        self.tickets.prefetch(slot);
        if read.is_none() {
            self.written.prefetch(slot);
        }
    }
}
