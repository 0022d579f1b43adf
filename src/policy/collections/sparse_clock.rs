//! A CLOCK queue of some of the slots. The others cost two bits.
//!
//! A use only sets one. Moving a node in an LRU list would cost each hit four CPU cache misses.

use foldhash::fast::FixedState;
use hashbrown::HashMap;

use super::lists::Lists;
use super::slot_set::SlotSet;
use crate::memory::PagedVec;
use crate::policy::Slot;

/// The hand passes this many used members at most, so that it holds no lock for long.
const MAX_PASSED: usize = 256;

#[derive(Default)]
pub struct SparseClock {
    /// Of nodes, which are dense.
    order: Lists<1>,
    /// Each node's slot and size.
    members: PagedVec<[u32; 2]>,
    nodes: HashMap<u32, u32, FixedState>,
    /// The keys of `nodes`. It is small enough to stay in the CPU cache.
    slots: SlotSet,
    used: SlotSet,
}

impl SparseClock {
    pub fn len(&self) -> usize {
        self.members.len()
    }

    /// The sum of the members' sizes.
    pub fn size(&self) -> u64 {
        self.order.size(0)
    }

    pub fn memory(&self) -> usize {
        self.order.memory()
            + self.members.memory()
            + self.nodes.allocation_size()
            + self.slots.memory()
            + self.used.memory()
    }

    #[inline]
    pub fn mark_used(&mut self, slot: Slot) {
        if self.len() > 0 {
            self.used.set(slot, true);
        }
    }

    pub fn oldest(&mut self) -> Option<Slot> {
        self.oldest_first().next()
    }

    /// The first has not been used since its last turn, unless very many before it were.
    pub fn oldest_first(&mut self) -> impl Iterator<Item = Slot> {
        for _ in 0..MAX_PASSED {
            match self.order.oldest(0) {
                Some(node) if self.used.set(self.member(node), false) => self.order.renew(node, 0, 0),
                _ => break,
            }
        }
        let (order, members) = (&self.order, &self.members);
        std::iter::successors(order.oldest(0), |&node| order.newer(node)).map(|node| members[node][0] as Slot)
    }

    /// Members are numbered from zero, in no order.
    pub fn member(&self, node: usize) -> Slot {
        self.members[node][0] as Slot
    }

    /// Adds a slot that is no member, as the newest.
    pub fn push(&mut self, slot: Slot, size: u32) {
        self.nodes.insert(slot as u32, self.len() as u32);
        self.members.push([slot as u32, size]);
        self.order.push(0, size);
        self.slots.set(slot, true);
        self.used.set(slot, false);
    }

    #[inline]
    pub fn contains(&self, slot: Slot) -> bool {
        self.slots.contains(slot)
    }

    pub fn resize(&mut self, slot: Slot, size: u32) {
        let Some(&node) = self.nodes.get(&(slot as u32)) else { return };
        let old_size = std::mem::replace(&mut self.members[node as usize][1], size);
        self.order.resize(node as usize, old_size, size);
    }

    #[inline]
    fn take_node(&mut self, slot: Slot) -> Option<u32> {
        self.slots.set(slot, false).then(|| self.nodes.remove(&(slot as u32)))?
    }

    pub fn remove(&mut self, slot: Slot) {
        let Some(node) = self.take_node(slot) else { return };
        let [_, size] = self.members.swap_remove(node as usize);
        self.order.swap_remove(node as usize, size);
        if let Some(&[moved, _]) = self.members.get(node as usize) {
            self.nodes.insert(moved, node);
        }
        if self.nodes.capacity() > 4 * self.len() + 64 {
            self.nodes.shrink_to(self.len() + self.len() / 2);
        }
    }

    /// Removes `slot`, and gives its number to the `last` one.
    pub fn swap_remove(&mut self, slot: Slot, last: Slot) {
        self.remove(slot);
        self.used.swap_remove(slot, last);
        if let Some(node) = self.take_node(last) {
            self.slots.set(slot, true);
            self.nodes.insert(slot as u32, node);
            self.members[node as usize][0] = slot as u32;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_used_member_gets_a_second_chance_under_its_new_number_too() {
        let mut clock = SparseClock::default();
        [0, 2, 3, 5].into_iter().for_each(|slot| clock.push(slot, 10));
        [0, 1, 5].into_iter().for_each(|slot| clock.mark_used(slot));
        clock.swap_remove(2, 5);
        let next = || clock.oldest().inspect(|&slot| clock.remove(slot));
        assert_eq!(std::iter::from_fn(next).collect::<Vec<_>>(), [3, 0, 2]);
    }
}
