//! LRU and FIFO: one queue, which a hit does or does not reorder.

use crate::policy::collections::lists::Lists;
use crate::policy::{
    Hit, NextVictims, Policy, Prefetch, PrefetchHint, Removal, Residents, Slot, Spec, Write,
};

pub const LRU: Spec =
    Spec::new("lru", "least recently used", |setup| setup.per_shard(|_| Queue::lru())).keeping_state();

pub const FIFO: Spec = Spec::new("fifo", "first in, first out", |setup| setup.per_shard(|_| Queue::fifo()));

pub struct Queue {
    order: Lists<1>,
    hit_renews: bool,
}

impl Queue {
    pub fn lru() -> Self {
        Self { order: Lists::default(), hit_renews: true }
    }

    pub fn fifo() -> Self {
        Self { order: Lists::default(), hit_renews: false }
    }
}

impl Policy for Queue {
    fn hit(&mut self, slot: Slot, _: Hit, _: &dyn Residents) {
        if self.hit_renews {
            self.order.move_to(slot, 0, 0);
        }
    }

    fn insert(&mut self, _: &Write, _: &dyn Residents) {
        self.order.push(0, 0);
    }

    /// A value just written must stay readable, so it goes to the back in both orders.
    fn overwrite(&mut self, slot: Slot, _: &Write, _: &dyn Residents) {
        self.order.move_to(slot, 0, 0);
    }

    fn victim(&mut self, _: &dyn Residents) -> Slot {
        self.order.oldest(0).expect("there is an item to evict")
    }

    fn remove(&mut self, slot: Slot, _: Removal, _: &dyn Residents) {
        self.order.swap_remove(slot, 0);
    }

    fn is_state(&self, _: Slot) -> bool {
        self.hit_renews
    }

    fn memory(&self) -> usize {
        self.order.memory()
    }
}

impl Prefetch for Queue {
    fn prefetch_item(&self, PrefetchHint { slot, .. }: PrefetchHint) {
        self.order.prefetch(slot);
    }

    fn prefetch_item_links(&self, PrefetchHint { slot, .. }: PrefetchHint) {
        if self.hit_renews {
            self.order.prefetch_neighbours(slot);
        }
    }

    fn next_victims(&self) -> Option<NextVictims> {
        self.order.next_victims(0)
    }
}
