//! Each slot's expiry, kept apart from the items so that a sweep reads memory in order, and so that
//! a cache without TTLs pays nothing.

use crate::memory::{PAGE_SIZE, Page, prefetch};
use crate::policy::Slot;
use crate::store::{Expiry, Seconds};

const PER_BLOCK: usize = PAGE_SIZE / size_of::<Seconds>();

struct Block {
    page: Page,
    /// A lower bound on the block's expiries, except those already in `Expiries::due`.
    earliest: Expiry,
}

impl Block {
    #[inline(always)]
    fn times(&self) -> &[Seconds; PER_BLOCK] {
        bytemuck::from_bytes(&self.page[..])
    }
}

pub struct Expiries {
    /// A block exists once one of its slots has had an expiry.
    blocks: Vec<Option<Block>>,
    pages: usize,
    /// A lower bound on every block's `earliest`.
    earliest: Expiry,
    /// The sweep goes down from the last block, because removals move the last slots.
    unswept: usize,
    earliest_in_sweep: Expiry,
    /// Slots that the sweep found expired. They may have changed since.
    due: Vec<Slot>,
}

impl Expiries {
    pub fn new() -> Self {
        let never = Expiry::NEVER;
        Self {
            blocks: Vec::new(),
            pages: 0,
            earliest: never,
            unswept: 0,
            earliest_in_sweep: never,
            due: Vec::new(),
        }
    }

    pub fn memory(&self) -> usize {
        self.pages * PAGE_SIZE
    }

    #[inline(always)]
    pub fn time(&self, slot: Slot) -> Option<&Seconds> {
        Some(&self.blocks.get(slot / PER_BLOCK)?.as_ref()?.times()[slot % PER_BLOCK])
    }

    #[inline(always)]
    pub fn get(&self, slot: Slot) -> Expiry {
        self.time(slot).map_or(Expiry::NEVER, |&time| Expiry(time))
    }

    #[inline]
    pub fn prefetch(&self, slot: Slot) {
        if let Some(Some(block)) = self.blocks.get(slot / PER_BLOCK) {
            prefetch(&block.times()[slot % PER_BLOCK]);
        }
    }

    #[inline]
    pub fn set(&mut self, slot: Slot, expiry: Expiry) {
        if expiry == Expiry::NEVER && self.time(slot).is_none() {
            return;
        }
        let number = slot / PER_BLOCK;
        if self.blocks.len() <= number {
            self.blocks.resize_with(number + 1, || None);
        }
        let block = self.blocks[number].get_or_insert_with(|| {
            self.pages += 1;
            let mut page = Page::for_table();
            page.fill(u8::MAX);
            Block { page, earliest: Expiry::NEVER }
        });
        bytemuck::cast_slice_mut(&mut block.page[..])[slot % PER_BLOCK] = expiry.0;
        for earliest in [&mut block.earliest, &mut self.earliest, &mut self.earliest_in_sweep] {
            *earliest = expiry.min(*earliest);
        }
    }

    /// Moves the expiry of the `last` slot into `slot`.
    pub fn swap_remove(&mut self, slot: Slot, last: Slot) {
        self.set(slot, self.get(last));
        self.set(last, Expiry::NEVER);
        if self.blocks.len() > last / PER_BLOCK + 2 {
            self.pages -= usize::from(self.blocks.pop().flatten().is_some());
        }
    }

    /// An expired slot, if there is any. The caller must remove it.
    #[inline]
    pub fn take_expired(&mut self, now: Seconds) -> Option<Slot> {
        loop {
            while let Some(slot) = self.due.pop() {
                if self.get(slot).has_passed(now) {
                    return Some(slot);
                }
            }
            if !self.earliest.has_passed(now) {
                return None;
            }
            self.sweep_one_block(now);
        }
    }

    fn sweep_one_block(&mut self, now: Seconds) {
        if self.unswept == 0 {
            (self.unswept, self.earliest_in_sweep) = (self.blocks.len().max(1), Expiry::NEVER);
        }
        self.unswept -= 1;
        if let Some(Some(block)) = self.blocks.get_mut(self.unswept) {
            if block.earliest.has_passed(now) {
                let slots = (self.unswept * PER_BLOCK..).zip(block.times());
                self.due.extend(slots.filter(|(_, time)| **time <= now).map(|(slot, _)| slot));
                let live = block.times().iter().map(|&time| if time > now { time } else { Seconds::MAX });
                block.earliest = Expiry(live.fold(Seconds::MAX, Seconds::min));
            }
            self.earliest_in_sweep = self.earliest_in_sweep.min(block.earliest);
        }
        if self.unswept == 0 {
            self.earliest = self.earliest_in_sweep;
        }
    }
}
