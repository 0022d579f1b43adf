//! One shard's main and candidate queues.

use std::sync::Arc;

use super::Access;
use super::mailbox::Mailbox;
use super::tickets::Tickets;
use crate::learn::{LocalDecisions, SampleBuffer};
use crate::memory::PagedVec;
use crate::policy::collections::lists::Lists;
use crate::policy::collections::stuck_detector::StuckDetector;
use crate::policy::{Hit, Policy, Prefetch, PrefetchHint, Removal, Residents, Slot, Write, min_residency};

const MAIN: usize = 0;
const CANDIDATES: usize = 1;
/// A batch is sent early at this fraction of the items, or a small cache would turn over before any
/// prediction.
const BATCHES_PER_CACHE: usize = 16;

pub struct Queues {
    order: Lists<2>,
    tickets: Tickets,
    /// The count of inserts when each item was last written.
    written: PagedVec<u32>,
    inserts: u32,
    sample_buffer: SampleBuffer<Access>,
    mailbox: Arc<Mailbox>,
    decisions: Option<LocalDecisions>,
    uses_stable_hash: bool,
    stuck: StuckDetector,
}

impl Queues {
    pub fn new(
        sample_buffer: SampleBuffer<Access>,
        mailbox: Arc<Mailbox>,
        decisions: Option<LocalDecisions>,
        uses_stable_hash: bool,
    ) -> Self {
        let tickets = Tickets::starting_at(mailbox.first_ticket());
        Self {
            order: Lists::default(),
            tickets,
            written: PagedVec::default(),
            inserts: 0,
            sample_buffer,
            mailbox,
            decisions,
            uses_stable_hash,
            stuck: StuckDetector::default(),
        }
    }

    /// Describes a write to `slot`, and issues its ticket.
    fn access_of(&mut self, slot: Slot, write: &Write, residents: &dyn Residents) -> Access {
        let is_new = slot == residents.count();
        Access {
            hash: write.hash,
            stable_hash: write.stable_hash,
            size: write.size,
            ticket: self.tickets.issue(slot),
            is_read: write.fills_miss,
            is_write: is_new || !write.fills_miss,
        }
    }

    /// Requests a prediction for an item in the main queue, and applies those that have arrived.
    fn submit(&mut self, access: Access, residents: &dyn Residents) {
        if self.sample_buffer.waiting() == 0 {
            self.mailbox.report(residents);
        }
        if access.is_read {
            // A read that also writes is the fill of a miss.
            self.stuck.record(access.hash, access.size, access.is_write, residents);
        }
        if let Some(decisions) = self.decisions.as_ref().filter(|_| access.is_write) {
            decisions.count();
        }
        self.sample_buffer.push(access);
        if self.sample_buffer.waiting() > self.written.len() / BATCHES_PER_CACHE {
            self.sample_buffer.flush();
        }
        for prediction in self.mailbox.collect().into_iter().flatten() {
            let Some(predicted) = self.tickets.redeem(prediction.ticket) else { continue };
            if let Some(decisions) = &self.decisions {
                decisions.count_model_decision();
            }
            if prediction.is_averse {
                self.order.move_to(predicted, CANDIDATES, 0);
            }
        }
    }
}

impl Policy for Queues {
    fn hit(&mut self, slot: Slot, hit: Hit, residents: &dyn Residents) {
        self.order.move_to(slot, MAIN, 0);
        let access = Access {
            hash: hit.hash,
            stable_hash: if self.uses_stable_hash { residents.stable_hash(slot) } else { 0 },
            size: hit.size,
            ticket: self.tickets.issue(slot),
            is_read: true,
            is_write: false,
        };
        self.submit(access, residents);
    }

    fn insert(&mut self, write: &Write, residents: &dyn Residents) {
        self.inserts = self.inserts.wrapping_add(1);
        self.order.push(MAIN, 0);
        self.written.push(self.inserts);
        let access = self.access_of(self.written.len() - 1, write, residents);
        self.submit(access, residents);
    }

    fn overwrite(&mut self, slot: Slot, write: &Write, residents: &dyn Residents) {
        self.order.move_to(slot, MAIN, 0);
        self.written[slot] = self.inserts;
        let access = self.access_of(slot, write, residents);
        self.submit(access, residents);
    }

    fn victim(&mut self, residents: &dyn Residents) -> Slot {
        // While the predictions are wrong, the one that was written first goes.
        let residency = if self.stuck.is_stuck() { usize::MAX } else { min_residency(residents.count()) };
        let residency_so_far =
            |slot: &Slot| residency.min(self.inserts.wrapping_sub(self.written[*slot]) as usize);
        // Ties go to the candidate queue, once its item's minimum residency is over.
        let oldest = [MAIN, CANDIDATES].into_iter().filter_map(|queue| self.order.oldest(queue));
        oldest.max_by_key(residency_so_far).expect("there is an item to evict")
    }

    fn remove(&mut self, slot: Slot, _: Removal, _: &dyn Residents) {
        self.order.swap_remove(slot, 0);
        self.tickets.swap_remove(slot);
        self.written.swap_remove(slot);
    }

    fn uses_stable_hash(&self) -> bool {
        self.uses_stable_hash
    }

    fn memory(&self) -> usize {
        self.stuck.memory()
            + self.order.memory()
            + self.tickets.memory()
            + self.written.memory()
            + self.sample_buffer.memory()
    }
}

impl Prefetch for Queues {
    fn prefetch_item(&self, PrefetchHint { slot, read }: PrefetchHint) {
        self.order.prefetch(slot);
        self.tickets.prefetch(slot);
        if read.is_none() {
            self.written.prefetch(slot);
        }
    }

    fn prefetch_item_links(&self, PrefetchHint { slot, .. }: PrefetchHint) {
        self.order.prefetch_neighbours(slot);
    }
}
