//! Counts of operations. Each thread has its own, so counting never makes threads contend.

use std::sync::atomic::{AtomicU64, Ordering};

use crate::store::items::classes::SLAB_IDS;

/// A counter with one writer and any number of readers, so it needs no locked instruction.
#[derive(Default)]
pub struct LocalCounter(AtomicU64);

impl LocalCounter {
    #[inline(always)]
    pub fn add(&self, amount: u64) {
        self.0.store(self.get().wrapping_add(amount), Ordering::Relaxed);
    }

    #[inline(always)]
    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

#[derive(Clone, Copy)]
pub enum Event {
    GetMiss,
    BytesHit,
    TouchMiss,
    DeleteMiss,
    IncrMiss,
    DecrMiss,
    CasMiss,
    Stored,
    TooLarge,
    NoMemory,
    Inspect,
    /// A request used a value from flash, or could not.
    FlashHit,
    FlashMiss,
    /// A value returned from flash to memory.
    Promotion,
    /// A write compressed a value to make its room.
    CompressedInline,
    /// A `delete_matching` has ended.
    DeleteMatching,
    /// One has removed an item.
    MatchDeleted,
    Flush,
}

const EVENTS: usize = Event::Flush as usize + 1;

/// An event that is counted for each slab id, as memcached does.
#[derive(Clone, Copy)]
pub enum SlabEvent {
    GetHit,
    Set,
    DeleteHit,
    IncrHit,
    DecrHit,
    CasHit,
    CasBadValue,
    TouchHit,
}

const SLAB_EVENTS: usize = SlabEvent::TouchHit as usize + 1;
const ALL: usize = EVENTS + SLAB_IDS * SLAB_EVENTS;

#[inline(always)]
fn position(slab: usize, event: SlabEvent) -> usize {
    EVENTS + slab * SLAB_EVENTS + event as usize
}

pub struct Counters([LocalCounter; ALL]);

impl Default for Counters {
    fn default() -> Self {
        Self(std::array::from_fn(|_| LocalCounter::default()))
    }
}

impl Counters {
    #[inline(always)]
    pub(in crate::store) fn add(&self, event: Event, amount: u64) {
        self.0[event as usize].add(amount);
    }

    #[inline(always)]
    pub(in crate::store) fn count(&self, event: Event) {
        self.add(event, 1);
    }

    /// Slab 0 stands for no item.
    #[inline(always)]
    pub(in crate::store) fn count_in(&self, slab: usize, event: SlabEvent) {
        self.0[position(slab, event)].add(1);
    }
}

/// The sum of several threads' counters.
#[derive(Clone)]
pub struct Totals([u64; ALL]);

impl Totals {
    pub fn of<'a>(counters: impl Iterator<Item = &'a Counters> + Clone) -> Self {
        Self(std::array::from_fn(|index| counters.clone().map(|counters| counters.0[index].get()).sum()))
    }

    pub fn since(&self, earlier: &Self) -> Self {
        Self(std::array::from_fn(|index| self.0[index].saturating_sub(earlier.0[index])))
    }

    pub fn get(&self, event: Event) -> u64 {
        self.0[event as usize]
    }

    pub fn in_slab(&self, slab: usize, event: SlabEvent) -> u64 {
        self.0[position(slab, event)]
    }

    pub fn in_all_slabs(&self, event: SlabEvent) -> u64 {
        (0..SLAB_IDS).map(|slab| self.in_slab(slab, event)).sum()
    }
}
