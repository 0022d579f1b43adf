//! A flash tier for [`SimCache`], with the server's decisions and a device that takes no time.
//!
//! The loop around those decisions is its own. The server's is split into tasks that hold no lock across a transfer,
//! and it finds a segment's items by reading their records, which a trace does not have.

use std::collections::VecDeque;

use super::SimCache;
use crate::policy::tiering::{MIN_FLASH_ITEM_SIZE, Placement, Reclaim, SegmentQueue, Transfer, segment_size};
use crate::policy::{Removal, Residents, Slot};

/// The memory that an item on flash takes in the server, with a 20-byte key and without the policy's state.
const STUB_SIZE: u32 = 52;

/// The server's default `-I`.
const MAX_ITEM_SIZE: u64 = 1 << 20;

#[derive(Clone, Copy, Default)]
pub struct FlashTraffic {
    pub hits: u64,
    pub written_bytes: u64,
}

#[derive(Clone, Default)]
struct Segment {
    /// Of all its records, live or dead.
    hashes: Vec<u64>,
    filled: u64,
    live: u64,
}

pub struct SimFlash {
    placement: Placement,
    queue: SegmentQueue,
    segments: Vec<Segment>,
    segment_size: u64,
    /// For new records, and for rewrites.
    open: [Option<usize>; 2],
    /// What the items on flash would take in memory, beyond their stubs.
    moved: u64,
    /// The last reclaim had to evict.
    is_full: bool,
    traffic: FlashTraffic,
}

impl SimCache {
    /// The cache must be empty.
    pub fn with_flash(mut self, size: u64) -> Self {
        let segment_size = segment_size(size, MAX_ITEM_SIZE);
        let count = (size / segment_size) as usize;
        let queue = SegmentQueue::new(segment_size, (0..count).collect(), VecDeque::new());
        self.items.flash_capacity = queue.usable_size();
        self.resize(self.size);
        self.flash = Some(Box::new(SimFlash {
            placement: Placement::default(),
            queue,
            segments: vec![Segment::default(); count],
            segment_size,
            open: [None; 2],
            moved: 0,
            is_full: false,
            traffic: FlashTraffic::default(),
        }));
        self
    }

    /// Since the last call.
    pub fn take_flash_traffic(&mut self) -> Option<FlashTraffic> {
        self.flash.as_mut().map(|flash| std::mem::take(&mut flash.traffic))
    }

    pub(super) fn used_memory(&self) -> u64 {
        self.items.used - self.flash.as_ref().map_or(0, |flash| flash.moved)
    }

    pub(super) fn size_in_memory(&self, slot: Slot) -> u32 {
        if self.items.is_on_flash(slot) { STUB_SIZE } else { self.items.size(slot) }
    }

    pub(super) fn enter_memory(&mut self, slot: Slot) {
        let Some(flash) = &mut self.flash else { return };
        let size = self.items.size(slot);
        self.items.segments.resize(self.items.count(), None);
        if size > MIN_FLASH_ITEM_SIZE && u64::from(size) <= flash.segment_size {
            flash.placement.movable.push(slot, size);
        }
    }

    pub(super) fn leave_tiers(&mut self, slot: Slot) {
        let Some(flash) = &mut self.flash else { return };
        flash.placement.movable.remove(slot);
        if let Some(segment) = self.items.segments[slot].take() {
            let size = self.items.size(slot);
            flash.segments[segment as usize].live -= u64::from(size);
            flash.moved -= u64::from(size - STUB_SIZE);
        }
    }

    pub(super) fn remove_from_tiers(&mut self, slot: Slot) {
        self.leave_tiers(slot);
        if let Some(flash) = &mut self.flash {
            flash.placement.movable.swap_remove(slot, self.items.count() - 1);
            self.items.segments.swap_remove(slot);
        }
    }

    pub(super) fn read_from_tiers(&mut self, slot: Slot) {
        let Some(flash) = &mut self.flash else { return };
        if !self.items.is_on_flash(slot) {
            return flash.placement.movable.mark_used(slot);
        }
        flash.traffic.hits += 1;
        if flash.placement.promotes(slot, &mut *self.policy) {
            self.leave_tiers(slot);
            self.enter_memory(slot);
            while !self.has_room_for(0) && self.demote() {}
        }
    }

    /// Takes a step toward free memory. Returns false if too little of it holds values that could move.
    pub(super) fn demote(&mut self) -> bool {
        let Some(flash) = &mut self.flash else { return false };
        if flash.placement.movable.size() <= self.size / 32 {
            return false;
        }
        if flash.queue.is_short() {
            self.reclaim();
        } else if let Some(slot) = flash.placement.next_demotion(&mut *self.policy) {
            let test = Transfer::Demotion { scarcity: 0.0 };
            if !flash.is_full || flash.placement.admits(slot, test, &mut *self.policy, &self.items) {
                self.write_to_flash(slot);
            } else {
                self.remove(slot, Removal::Evicted);
            }
        }
        true
    }

    /// Evicts the item if there is no room.
    fn write_to_flash(&mut self, slot: Slot) {
        let (size, hash, is_rewrite) =
            (self.items.size(slot), self.items.hash(slot), self.items.is_on_flash(slot));
        let Some(segment) = self.flash.as_mut().and_then(|flash| flash.append(hash, size, is_rewrite)) else {
            return self.remove(slot, Removal::Evicted);
        };
        self.leave_tiers(slot);
        self.items.segments[slot] = Some(segment as u32);
    }

    fn reclaim(&mut self) {
        let Some(flash) = &mut self.flash else { return };
        let live = |segment: usize| flash.segments[segment].live;
        flash.is_full = flash.queue.is_full(live);
        match flash.queue.next_reclaim(live, self.policy.outlook(0).is_some()) {
            Some(Reclaim::Compact(segment)) => self.compact(segment),
            Some(Reclaim::Filter(segment)) => self.filter(segment),
            Some(Reclaim::Evict(bytes)) => self.evict_bytes(bytes),
            None => self.evict_bytes(1),
        }
    }

    fn for_each_live(&mut self, segment: usize, visit: impl Fn(&mut Self, Slot)) {
        for hash in
            self.flash.as_ref().map(|flash| flash.segments[segment].hashes.clone()).unwrap_or_default()
        {
            let slot = self.slots.get(&hash).map(|&slot| slot as Slot);
            if let Some(slot) = slot.filter(|&slot| self.items.segments[slot] == Some(segment as u32)) {
                visit(self, slot);
            }
        }
    }

    fn filter(&mut self, segment: usize) {
        self.for_each_live(segment, |cache, slot| {
            if let Some(flash) = &mut cache.flash
                && !flash.placement.admits(slot, Transfer::Rewrite, &mut *cache.policy, &cache.items)
            {
                cache.remove(slot, Removal::Evicted);
            }
        });
        if self
            .flash
            .as_mut()
            .is_some_and(|flash| flash.queue.after_filter(segment, flash.segments[segment].live))
        {
            self.compact(segment);
        }
    }

    fn compact(&mut self, segment: usize) {
        self.for_each_live(segment, Self::write_to_flash);
        if let Some(flash) = &mut self.flash {
            flash.segments[segment] = Segment::default();
            flash.queue.release(segment);
        }
    }

    fn evict_bytes(&mut self, bytes: u64) {
        let left = self.items.used.saturating_sub(bytes);
        while self.items.used > left {
            let victim = self.policy.victim(&self.items);
            self.remove(victim, Removal::Evicted);
        }
    }
}

impl SimFlash {
    /// Returns the record's segment.
    fn append(&mut self, hash: u64, size: u32, is_rewrite: bool) -> Option<usize> {
        let (bytes, open) = (u64::from(size), &mut self.open[usize::from(is_rewrite)]);
        if let Some(full) = open.take_if(|open| self.segments[*open].filled + bytes > self.segment_size) {
            self.queue.seal(full);
        }
        *open = open.or_else(|| self.queue.take_free(is_rewrite));
        self.queue.record_write((*open)?, bytes);
        let segment = &mut self.segments[(*open)?];
        segment.hashes.push(hash);
        segment.filled += bytes;
        segment.live += bytes;
        self.moved += u64::from(size - STUB_SIZE);
        self.traffic.written_bytes += bytes;
        *open
    }
}
