//! An LRU list of some of the slots. The others cost nothing.

use foldhash::fast::FixedState;
use hashbrown::HashMap;

use super::lists::Lists;
use crate::memory::PagedVec;
use crate::policy::Slot;

#[derive(Default)]
pub struct SparseLru {
    /// Of nodes, which are dense.
    order: Lists<1>,
    /// Each node's slot and size.
    members: PagedVec<[u32; 2]>,
    nodes: HashMap<u32, u32, FixedState>,
}

impl SparseLru {
    pub fn len(&self) -> usize {
        self.members.len()
    }

    /// The sum of the members' sizes.
    pub fn size(&self) -> u64 {
        self.order.size(0)
    }

    pub fn memory(&self) -> usize {
        self.order.memory() + self.members.memory() + self.nodes.allocation_size()
    }

    pub fn oldest(&self) -> Option<Slot> {
        self.oldest_first().next()
    }

    pub fn oldest_first(&self) -> impl Iterator<Item = Slot> {
        std::iter::successors(self.order.oldest(0), |&node| self.order.newer(node))
            .map(|node| self.member(node))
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
    }

    /// Makes a member the newest.
    pub fn renew(&mut self, slot: Slot) {
        if let Some(&node) = self.nodes.get(&(slot as u32)) {
            self.order.renew(node as usize, 0, 0);
        }
    }

    /// Returns whether the slot is a member.
    pub fn resize(&mut self, slot: Slot, size: u32) -> bool {
        let Some(&node) = self.nodes.get(&(slot as u32)) else { return false };
        let old_size = std::mem::replace(&mut self.members[node as usize][1], size);
        self.order.resize(node as usize, old_size, size);
        true
    }

    pub fn remove(&mut self, slot: Slot) {
        let Some(node) = self.nodes.remove(&(slot as u32)) else { return };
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
        if let Some(node) = self.nodes.remove(&(last as u32)) {
            self.nodes.insert(slot as u32, node);
            self.members[node as usize][0] = slot as u32;
        }
    }
}
