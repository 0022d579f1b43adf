//! The fills that wait for an imagined backend.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use super::Item;

/// The key's hash, and the number of the read that missed.
type FillId = (u64, u64);

/// A timer queue, from which a key's fills can be removed.
#[derive(Default)]
pub struct PendingFills {
    by_key: BTreeMap<FillId, (Instant, Item)>,
    by_time: BTreeSet<(Instant, FillId)>,
}

impl PendingFills {
    pub fn len(&self) -> usize {
        self.by_key.len()
    }

    pub fn next_due(&self) -> Option<Instant> {
        self.by_time.first().map(|&(due, _)| due)
    }

    pub fn push(&mut self, due: Instant, fill: Item) {
        let id = (fill.request.hash, fill.number);
        self.by_time.insert((due, id));
        self.by_key.insert(id, (due, fill));
    }

    pub fn pop_due(&mut self, now: Instant) -> Option<Item> {
        self.next_due().filter(|&due| due <= now)?;
        let (_, id) = self.by_time.pop_first()?;
        self.by_key.remove(&id).map(|(_, fill)| fill)
    }

    pub fn cancel(&mut self, hash: u64) {
        for (id, (due, _)) in self.by_key.extract_if((hash, 0)..=(hash, u64::MAX), |_, _| true) {
            self.by_time.remove(&(due, id));
        }
    }
}
