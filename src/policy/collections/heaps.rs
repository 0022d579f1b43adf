//! Priority queues of slots, in twenty bytes an item.

use bytemuck::{Pod, Zeroable};

use crate::memory::PagedVec;
use crate::policy::Slot;

const CHILDREN: usize = 4;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Entry {
    priority: u64,
    /// Insertion order, which breaks ties.
    ticket: u32,
    slot: u32,
}

impl Entry {
    fn precedes(self, other: Self) -> bool {
        let priority = self.priority.wrapping_sub(other.priority) as i64;
        (priority, self.ticket.wrapping_sub(other.ticket) as i32) < (0, 0)
    }
}

/// `N` heaps. Every slot is in exactly one. The lowest priority is first, and of equals the one that
/// has waited longest. Priorities may wrap, so long as those in a heap lie within 2^63 of each other.
pub struct Heaps<const N: usize> {
    heaps: [PagedVec<Entry>; N],
    /// For each slot: its index in its heap, times `N`, plus the heap's number.
    places: PagedVec<u32>,
    tickets: u32,
}

impl<const N: usize> Default for Heaps<N> {
    fn default() -> Self {
        Self { heaps: std::array::from_fn(|_| PagedVec::default()), places: PagedVec::default(), tickets: 0 }
    }
}

impl<const N: usize> Heaps<N> {
    pub fn len(&self, heap: usize) -> usize {
        self.heaps[heap].len()
    }

    pub fn heap_of(&self, slot: Slot) -> usize {
        self.place_of(slot).0
    }

    /// The first slot of `heap`, and its priority.
    pub fn first(&self, heap: usize) -> Option<(Slot, u64)> {
        self.heaps[heap].iter().next().map(|entry| (entry.slot as Slot, entry.priority))
    }

    pub fn memory(&self) -> usize {
        self.places.memory() + self.heaps.iter().map(PagedVec::memory).sum::<usize>()
    }

    pub fn prefetch(&self, slot: Slot) {
        self.places.prefetch(slot);
    }

    /// Adds the next slot.
    pub fn push(&mut self, heap: usize, priority: u64) {
        self.places.push(0);
        self.join(self.places.len() - 1, heap, priority);
    }

    /// Queues `slot` anew, wherever it was.
    pub fn move_to(&mut self, slot: Slot, heap: usize, priority: u64) {
        self.leave(slot);
        self.join(slot, heap, priority);
    }

    /// Removes `slot`, and renumbers the last slot to it.
    pub fn swap_remove(&mut self, slot: Slot) {
        self.leave(slot);
        self.places.swap_remove(slot);
        if slot < self.places.len() {
            let (heap, index) = self.place_of(slot);
            self.heaps[heap][index].slot = slot as u32;
        }
    }

    fn place_of(&self, slot: Slot) -> (usize, usize) {
        let place = self.places[slot] as usize;
        (place % N, place / N)
    }

    fn join(&mut self, slot: Slot, heap: usize, priority: u64) {
        self.tickets = self.tickets.wrapping_add(1);
        let entry = Entry { priority, ticket: self.tickets, slot: slot as u32 };
        self.heaps[heap].push(entry);
        self.fill(heap, self.len(heap) - 1, entry);
    }

    fn leave(&mut self, slot: Slot) {
        let (heap, index) = self.place_of(slot);
        if let Some(last) = self.heaps[heap].pop().filter(|_| index < self.len(heap)) {
            self.fill(heap, index, last);
        }
    }

    /// Moves a hole up or down to where `entry` belongs, and puts it there.
    fn fill(&mut self, heap: usize, mut hole: usize, entry: Entry) {
        while let Some(parent) = hole.checked_sub(1).map(|index| index / CHILDREN)
            && entry.precedes(self.heaps[heap][parent])
        {
            self.put(heap, hole, self.heaps[heap][parent]);
            hole = parent;
        }
        while let Some(child) = self.first_child(heap, hole)
            && self.heaps[heap][child].precedes(entry)
        {
            self.put(heap, hole, self.heaps[heap][child]);
            hole = child;
        }
        self.put(heap, hole, entry);
    }

    fn first_child(&self, heap: usize, parent: usize) -> Option<usize> {
        let entries = &self.heaps[heap];
        let children = (parent * CHILDREN + 1..entries.len()).take(CHILDREN);
        children.reduce(|first, child| if entries[child].precedes(entries[first]) { child } else { first })
    }

    fn put(&mut self, heap: usize, index: usize, entry: Entry) {
        self.heaps[heap][index] = entry;
        self.places[entry.slot as Slot] = (index * N + heap) as u32;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_is_the_lowest_and_oldest_though_counters_wrap() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut heaps = Heaps::<2> { tickets: u32::MAX - 5000, ..Heaps::default() };
        let mut plain = Vec::<(usize, i64, u32)>::new();
        for step in 0..10_000 {
            let (heap, priority, slot) = (random.usize(..2), random.i64(-9..9), random.usize(..300));
            if slot >= plain.len() {
                heaps.push(heap, priority as u64);
                plain.push((heap, priority, step));
            } else if random.bool() {
                heaps.move_to(slot, heap, priority as u64);
                plain[slot] = (heap, priority, step);
            } else {
                let slot = heaps.first(heap).filter(|_| random.bool()).map_or(slot, |(first, _)| first);
                heaps.swap_remove(slot);
                plain.swap_remove(slot);
            }
            let first =
                (0..plain.len()).filter(|&slot| plain[slot].0 == heap).min_by_key(|&slot| plain[slot]);
            assert_eq!(heaps.first(heap), first.map(|slot| (slot, plain[slot].1 as u64)));
        }
    }
}
