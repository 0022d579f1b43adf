//! Eviction policies: the interface, and the registry of implementations.
//!
//! The server and the simulator run the same policy code, through [`Policy`].

mod classic;
mod collections;
mod handover;
pub mod learned;
mod params;
mod prefetch;
mod registry;
mod sim_cache;
mod spec;
#[cfg(test)]
pub mod tests;
pub mod tiering;

pub use collections::recent_misses::{RecentMisses, fill_time};
pub use collections::slot_set::SlotSet;
pub use handover::{Successor, eviction_order};
pub use params::{Params, Range, Tuning};
pub use prefetch::{NextVictims, Prefetch, PrefetchHint, VictimBatch};
pub use registry::{DEFAULT_POLICY, POLICIES, find, model_readers, resolve_tuning};
pub use sim_cache::{FlashTraffic, SimCache, SimValue};
pub use spec::{Factory, Objective, Settings, Setup, Spec};

use crate::family::FamilyId;
use tiering::Outlook;

/// An item's number within its shard.
///
/// Slots are dense, like the indices of a `Vec`: an insert takes the next number, and a removal
/// moves the last item into the hole. So a policy keeps its per-item state in a `PagedVec`, and
/// mirrors each change with `push` or `swap_remove`.
pub type Slot = usize;

/// A read that found its item.
#[derive(Clone, Copy, Debug)]
pub struct Hit {
    /// Uniform in all its bits.
    pub hash: u64,
    /// The item's size, in the unit of the capacity.
    pub size: u32,
    /// The client also set a new expiry, as `touch` and `gat` do.
    pub is_touch: bool,
}

/// A value being stored.
#[derive(Clone, Copy, Debug)]
pub struct Write {
    pub hash: u64,
    /// As [`Residents::stable_hash`], if the policy asks for it.
    #[cfg_attr(not(any(feature = "train", feature = "gbdt")), allow(dead_code))]
    pub stable_hash: u64,
    pub size: u32,
    pub family: FamilyId,
    /// Seconds to live, if the item expires.
    pub ttl: Option<u32>,
    /// The key was just read and missed. The miss and this write are one request; any other write
    /// is no evidence of reuse.
    pub fills_miss: bool,
    pub kind: WriteKind,
    /// From the miss to this write, if that was the backend's time.
    pub fill_time: Option<Micros>,
}

/// Microseconds. A time of day in them wraps.
pub type Micros = u32;

/// What a write says about whether the client could compute the value again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WriteKind {
    /// A `set` that follows a miss, or answers a lease, as a look-aside client writes it.
    Fill,
    /// Any other `set`: a write-through update, or the only copy.
    Set,
    /// After a miss it may be a fill. It also takes locks, and records nonces.
    Add,
    /// It depends on the old value, as `cas`, `incr` and `append` do.
    Update,
}

impl WriteKind {
    /// The kind of such a write, given whether its key has just missed.
    #[inline(always)]
    pub fn after_miss(self, has_missed: bool) -> Self {
        if self == Self::Set && has_missed { Self::Fill } else { self }
    }
}

/// Why an item was removed. Only an eviction is the policy's decision.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Removal {
    Evicted,
    Expired,
    Deleted,
}

/// A policy's view of its shard's items, so that it need not duplicate their metadata.
pub trait Residents {
    /// How many items there are.
    fn count(&self) -> usize;
    /// The sum of their sizes.
    fn used(&self) -> u64;
    /// The limit on that sum. In the server it varies as the index and the policy's state grow.
    fn capacity(&self) -> u64;
    /// The time in seconds, from any origin.
    fn now(&self) -> u32;
    fn size(&self, slot: Slot) -> u32;
    /// Reads the item's key, so it costs a cache miss.
    fn hash(&self, slot: Slot) -> u64;
    /// Unlike `hash`, it is the same in every process, so a saved model may depend on it.
    fn stable_hash(&self, slot: Slot) -> u64 {
        self.hash(slot)
    }
    /// Seconds left to live, if the item expires.
    fn ttl(&self, slot: Slot) -> Option<u32>;

    fn prefetch_size(&self, _slot: Slot) {}

    fn is_on_flash(&self, _slot: Slot) -> bool {
        false
    }

    /// The part of the capacity that is memory, and so can pay for the policy's own state.
    fn memory_capacity(&self) -> u64 {
        self.capacity()
    }

    /// How many items of the current mean size would fill the shard. Zero while it is empty.
    fn count_when_full(&self) -> usize {
        (self.count() as f64 * self.capacity() as f64 / self.used().max(1) as f64) as usize
    }
}

/// The eviction state of one shard. Single-threaded, and never waits.
///
/// In each call `residents` shows the shard as it was before the change.
pub trait Policy: Prefetch + Send {
    fn hit(&mut self, slot: Slot, hit: Hit, residents: &dyn Residents);

    /// A new item takes the next slot. Room has been made for it already.
    fn insert(&mut self, write: &Write, residents: &dyn Residents);

    /// As [`Policy::insert`], for an item from a snapshot or from another policy. `saved_state` comes from
    /// [`Policy::saved_state`] of the same policy.
    fn adopt(&mut self, write: &Write, _saved_state: Option<u64>, residents: &dyn Residents) {
        self.insert(write, residents);
    }

    /// The item's state to keep across a restart. Snapshots store it, so its meaning must not change.
    fn saved_state(&self, _slot: Slot) -> u64 {
        0
    }

    /// An item gets a new value, perhaps of another size. The key keeps its history.
    fn overwrite(&mut self, slot: Slot, write: &Write, residents: &dyn Residents);

    /// An item's stored size changes. This is no access. A policy that adds up sizes must implement it.
    fn resize(&mut self, _slot: Slot, _size: u32, _residents: &dyn Residents) {}

    /// `--keep` or `--refillable` has changed, and the item's family may say so. This is no access.
    fn reclassify(&mut self, _slot: Slot, _family: FamilyId, _residents: &dyn Residents) {}

    /// Picks the item to evict from a non-empty shard. [`Policy::remove`] follows.
    ///
    /// If all items have one size, none is picked before [`min_residency`] later inserts.
    fn victim(&mut self, residents: &dyn Residents) -> Slot;

    /// All slots in eviction order, if the policy can compute that faster than one victim at a time.
    fn ranking(&mut self) -> Option<Vec<u32>> {
        None
    }

    /// An item is removed, and the last one moves into its slot. It need not be this policy's own victim:
    /// ALPS updates five policies and follows one.
    fn remove(&mut self, slot: Slot, why: Removal, residents: &dyn Residents);

    /// A client deleted a key that was not cached. Its next read would have missed anyway.
    fn delete_absent(&mut self, _hash: u64) {}

    /// Whether the item is treated as state, and so is kept at least as long as LRU would keep it.
    fn is_state(&self, _slot: Slot) -> bool {
        false
    }

    fn uses_stable_hash(&self) -> bool {
        false
    }

    /// The forecast by which a flash tier admits and moves values, if the policy makes one.
    fn outlook(&mut self, _slot: Slot) -> Option<Outlook> {
        None
    }

    /// The bytes that this state uses. Called at every write, so it must be cheap.
    fn memory(&self) -> usize;
}

/// A key's hash that is the same in every process, so that a model trained on a trace fits the server.
#[inline]
pub fn stable_hash(key: &[u8]) -> u64 {
    xxhash_rust::xxh3::xxh3_64(key)
}

/// How many later inserts a new item survives, in a shard of `items`. Clients expect to read back what they
/// just wrote, even if an admission policy would reject it.
pub fn min_residency(items: usize) -> usize {
    items / 256
}
