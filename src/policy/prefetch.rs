//! Prefetch hints. They only hide memory latency, so a policy may implement none.

use arrayvec::ArrayVec;

use super::Slot;

pub type VictimBatch = ArrayVec<Slot, 16>;
pub type NextVictims = [Slot; 5];

/// An item that will probably be accessed soon. The slot is a guess, and may be out of range.
#[derive(Clone, Copy, Debug)]
pub struct PrefetchHint {
    pub slot: Slot,
    /// The key's hash, if the access is a read.
    pub read: Option<u64>,
}

/// The store calls each second stage some time after its first, when that data has arrived.
pub trait Prefetch {
    /// First stage: the state that the item's hit, overwrite or removal will touch.
    fn prefetch_item(&self, _hint: PrefetchHint) {}

    /// Second stage: the item's list neighbours, and state that every request writes.
    fn prefetch_item_links(&self, _hint: PrefetchHint) {}

    /// First stage for a key that is not cached: its bucket among the ghosts.
    fn prefetch_ghost(&self, _hash: u64) {}

    /// Second stage: the entry that this bucket points to.
    fn prefetch_ghost_links(&self, _hash: u64) {}

    /// Extra state that an insert touches when it fills a miss.
    fn prefetch_fill(&self, _hash: u64) {}

    /// The victims that the last call of `victim` chose in advance. The store prefetches them together.
    fn victim_batch(&self) -> VictimBatch {
        VictimBatch::new()
    }

    /// The likely victims after the last one, if they are queued. The store prefetches them in stages.
    fn next_victims(&self) -> Option<NextVictims> {
        None
    }
}
