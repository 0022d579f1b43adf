//! Ordered lists of slots, in eight bytes an item.

use bytemuck::{Pod, Zeroable};

use crate::memory::PagedVec;
use crate::policy::{NextVictims, Slot};

const LIST_SHIFT: u32 = 29;
const NONE: u32 = (1 << LIST_SHIFT) - 1;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Node {
    /// The next newer slot, below the high three bits of the list's number.
    newer: u32,
    /// The next older slot, below the low three bits.
    older: u32,
}

impl Node {
    /// Each word is self-contained, so relinking a neighbour is a store with no dependent load.
    fn new(list: usize, newer: u32, older: u32) -> Self {
        Self { newer: (list as u32 >> 3) << LIST_SHIFT | newer, older: (list as u32) << LIST_SHIFT | older }
    }

    fn newer(self) -> u32 {
        self.newer & NONE
    }

    fn older(self) -> u32 {
        self.older & NONE
    }

    fn list(self) -> usize {
        ((self.newer >> LIST_SHIFT) << 3 | self.older >> LIST_SHIFT) as usize
    }
}

#[derive(Clone, Copy)]
struct Ends {
    newest: u32,
    oldest: u32,
    len: usize,
    size: u64,
}

/// `N` intrusive doubly linked lists, at most 64, each from oldest to newest. Every slot is in exactly one.
/// Each list tracks the total size of its items.
pub struct Lists<const N: usize> {
    nodes: PagedVec<Node>,
    ends: [Ends; N],
}

impl<const N: usize> Default for Lists<N> {
    fn default() -> Self {
        const { assert!(N <= 64) };
        Self { nodes: PagedVec::default(), ends: [Ends { newest: NONE, oldest: NONE, len: 0, size: 0 }; N] }
    }
}

impl<const N: usize> Lists<N> {
    pub fn len(&self, list: usize) -> usize {
        self.ends[list].len
    }

    pub fn size(&self, list: usize) -> u64 {
        self.ends[list].size
    }

    pub fn list_of(&self, slot: Slot) -> usize {
        self.nodes[slot].list()
    }

    pub fn oldest(&self, list: usize) -> Option<Slot> {
        as_slot(self.ends[list].oldest)
    }

    pub fn newest(&self, list: usize) -> Option<Slot> {
        as_slot(self.ends[list].newest)
    }

    /// The oldest of `wanted` if it has more than `residency` items, and otherwise the oldest of `other`.
    pub fn oldest_past_residency(&self, wanted: usize, other: usize, residency: usize) -> Slot {
        self.oldest(if self.len(wanted) > residency { wanted } else { other })
            .expect("there is an item to evict")
    }

    /// The oldest of `list`, if its items are larger in total than those of `other`.
    pub fn oldest_if_larger(&self, list: usize, other: usize) -> Option<Slot> {
        self.oldest(list).filter(|_| self.size(list) > self.size(other))
    }

    /// The slots after the oldest of `list`. Prefetches the last one's node for the next call.
    #[inline]
    pub fn next_victims(&self, list: usize) -> Option<NextVictims> {
        let (mut slot, mut next_victims) = (self.oldest(list)?, NextVictims::default());
        for place in &mut next_victims {
            slot = self.newer(slot)?;
            *place = slot;
        }
        self.prefetch(slot);
        Some(next_victims)
    }

    pub fn newer(&self, slot: Slot) -> Option<Slot> {
        as_slot(self.nodes[slot].newer())
    }

    pub fn memory(&self) -> usize {
        self.nodes.memory()
    }

    pub fn prefetch(&self, slot: Slot) {
        self.nodes.prefetch(slot);
    }

    pub fn prefetch_neighbours(&self, slot: Slot) {
        if slot < self.nodes.len() {
            for link in [self.nodes[slot].newer(), self.nodes[slot].older()] {
                self.nodes.prefetch(link as Slot);
            }
        }
    }

    /// Prefetches and returns the second oldest. Called after each removal of the oldest, it stays one step
    /// ahead.
    pub fn prefetch_second_oldest(&self, list: usize) -> Option<Slot> {
        let slot = self.newer(self.oldest(list)?)?;
        self.prefetch(slot);
        Some(slot)
    }

    /// Adds the next slot, as the newest of `list`.
    pub fn push(&mut self, list: usize, size: u32) {
        self.nodes.push(Node::zeroed());
        self.link_newest(self.nodes.len() - 1, list, size);
    }

    /// Makes `slot` the newest of `list`, wherever it was.
    pub fn move_to(&mut self, slot: Slot, list: usize, size: u32) {
        self.unlink(slot, size);
        self.link_newest(slot, list, size);
    }

    /// Makes `slot` the newest of the list it is in, with a new size.
    pub fn renew(&mut self, slot: Slot, old_size: u32, new_size: u32) {
        self.unlink(slot, old_size);
        self.link_newest(slot, self.list_of(slot), new_size);
    }

    /// Changes a slot's size, and not its place.
    pub fn resize(&mut self, slot: Slot, old_size: u32, new_size: u32) {
        let size = &mut self.ends[self.nodes[slot].list()].size;
        *size = *size + u64::from(new_size) - u64::from(old_size);
    }

    /// Removes `slot`, renumbers the last slot to it, and returns the list it was in.
    pub fn swap_remove(&mut self, slot: Slot, size: u32) -> usize {
        self.unlink(slot, size);
        let list = self.nodes.swap_remove(slot).list();
        if slot < self.nodes.len() {
            let moved = self.nodes[slot];
            self.set_older(moved.list(), moved.newer(), slot as u32);
            self.set_newer(moved.list(), moved.older(), slot as u32);
        }
        list
    }

    fn link_newest(&mut self, slot: Slot, list: usize, size: u32) {
        let ends = &mut self.ends[list];
        let older = std::mem::replace(&mut ends.newest, slot as u32);
        ends.len += 1;
        ends.size += u64::from(size);
        self.nodes[slot] = Node::new(list, NONE, older);
        self.set_newer(list, older, slot as u32);
    }

    fn unlink(&mut self, slot: Slot, size: u32) {
        let node = self.nodes[slot];
        self.set_older(node.list(), node.newer(), node.older());
        self.set_newer(node.list(), node.older(), node.newer());
        self.ends[node.list()].len -= 1;
        self.ends[node.list()].size -= u64::from(size);
    }

    fn set_older(&mut self, list: usize, of: u32, older: u32) {
        match as_slot(of) {
            Some(slot) => self.nodes[slot].older = Node::new(list, NONE, older).older,
            None => self.ends[list].newest = older,
        }
    }

    fn set_newer(&mut self, list: usize, of: u32, newer: u32) {
        match as_slot(of) {
            Some(slot) => self.nodes[slot].newer = Node::new(list, newer, NONE).newer,
            None => self.ends[list].oldest = newer,
        }
    }
}

fn as_slot(link: u32) -> Option<Slot> {
    (link != NONE).then_some(link as Slot)
}
