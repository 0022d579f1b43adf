//! The items that are yet to be compressed, or to be compressed better.

use crate::policy::{Slot, SlotSet};

/// An item is in one of these at most.
#[derive(Clone, Copy, PartialEq)]
pub enum Queue {
    /// Plain values that are stored inline.
    Small,
    /// Other plain values.
    Large,
    /// Values that more effort, or a newer dictionary, may shrink.
    Review,
}

#[derive(Default)]
pub struct Backlog {
    slots: [SlotSet; 3],
    /// The memory of the items in the queues of plain values.
    bytes: [usize; 2],
    /// The slot of the last plain value to come. It may since have been renumbered.
    newest: Slot,
}

impl Backlog {
    pub fn memory(&self) -> usize {
        self.slots.iter().map(SlotSet::memory).sum()
    }

    #[inline(always)]
    pub fn count(&self, queue: Queue) -> usize {
        self.slots[queue as usize].count()
    }

    #[inline(always)]
    pub fn bytes(&self, queue: Queue) -> usize {
        self.bytes.get(queue as usize).copied().unwrap_or(0)
    }

    pub fn plain_count(&self) -> usize {
        self.count(Queue::Small) + self.count(Queue::Large)
    }

    pub fn plain_bytes(&self) -> usize {
        self.bytes.iter().sum()
    }

    #[inline(always)]
    pub fn prefetch(&self, slot: Slot) {
        self.slots.iter().for_each(|slots| slots.prefetch(slot));
    }

    /// The item takes `memory`, and must not be in any queue.
    #[inline(always)]
    pub(super) fn push(&mut self, queue: Queue, slot: Slot, memory: u32) {
        self.slots[queue as usize].set(slot, true);
        if let Some(bytes) = self.bytes.get_mut(queue as usize) {
            (*bytes, self.newest) = (*bytes + memory as usize, slot);
        }
    }

    #[inline(always)]
    pub(super) fn remove(&mut self, slot: Slot, memory: u32) {
        let queue = self.slots.iter_mut().position(|slots| slots.count() > 0 && slots.set(slot, false));
        if let Some(bytes) = queue.and_then(|queue| self.bytes.get_mut(queue)) {
            *bytes -= memory as usize;
        }
    }

    /// The `last` item takes the number of one that has been removed.
    #[inline(always)]
    pub(super) fn renumber(&mut self, last: Slot, slot: Slot) {
        self.slots
            .iter_mut()
            .filter(|slots| slots.count() > 0)
            .for_each(|slots| slots.swap_remove(slot, last));
    }

    /// Each of `count` items that is in no queue is to be reviewed.
    pub fn review_all(&mut self, count: usize) {
        let [small, large, review] = &mut self.slots;
        review.fill_except(count, [small, large]);
    }

    /// The members in a cycle. Each stays in the queue.
    pub fn next_in_turn(&mut self, queue: Queue) -> Option<Slot> {
        Some(&mut self.slots[queue as usize]).filter(|slots| slots.count() > 0)?.next_in_turn()
    }

    /// It is likely to be in the processor's cache, and last in its size class, so that no item has to fill its place.
    pub fn take_newest(&mut self, queue: Queue) -> Option<Slot> {
        self.contains(queue, self.newest).then(|| std::mem::replace(&mut self.newest, Slot::MAX))
    }

    pub fn contains(&self, queue: Queue, slot: Slot) -> bool {
        self.slots[queue as usize].contains(slot)
    }
}
