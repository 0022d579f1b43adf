//! Eviction policies: what they see, what they decide, and the table of them all.
//!
//! The server and the simulator run the same policy code, through [`Policy`].

#[cfg(feature = "onnx")]
pub mod alps;
mod arc;
mod cacheus;
#[cfg(feature = "train")]
mod caris;
mod driver;
mod forecast;
mod gdsf;
mod ghosts;
mod handover;
mod heaps;
#[cfg(feature = "train")]
mod history;
#[cfg(feature = "gbdt")]
mod hr_cache;
mod hr_cache_tuning;
mod hyperbolic;
mod lfu;
mod lirs;
mod lists;
mod misses;
mod network_tuning;
mod queue;
#[cfg(feature = "train")]
mod raven;
mod s3_fifo;
mod settings;
mod sieve;
mod sr_lru;
mod table;
#[cfg(test)]
pub mod tests;
#[cfg(any(feature = "gbdt", feature = "train"))]
mod verdicts;
mod w_tinylfu;

pub use driver::Driver;
pub use handover::{Successor, eviction_order};
pub use misses::RecentMisses;
pub use settings::{ForecastTuning, Objective, Settings, Tuning};
pub use table::{DEFAULT_POLICY, Factory, POLICIES, Setup, Spec, find};

use arrayvec::ArrayVec;

/// An item's number within its shard.
///
/// Slots are dense, like the indices of a `Vec`: an insert takes the next number, and a removal
/// moves the last item into the hole. So a policy keeps its per-item state in a `PagedVec`, and
/// mirrors each change with `push` or `swap_remove`.
pub type Slot = usize;

pub type LinedUp = ArrayVec<Slot, 16>;
pub type RunnersUp = [Slot; 5];

/// A read that found its item.
#[derive(Clone, Copy, Debug)]
pub struct Hit {
    /// Uniform in all its bits.
    pub hash: u64,
    /// What the item takes of the capacity.
    pub size: u32,
}

/// A value being stored.
#[derive(Clone, Copy, Debug)]
pub struct Write {
    pub hash: u64,
    pub size: u32,
    /// Names the key's family: see [`prefix_of`].
    pub prefix: u32,
    /// Seconds to live, if the item expires.
    pub ttl: Option<u32>,
    /// The key was just read and missed. The miss and this write are one request; any other write
    /// is no evidence of reuse.
    pub fills_miss: bool,
}

/// An item that will probably be touched soon. The slot is a guess, and may be out of range.
#[derive(Clone, Copy, Debug)]
pub struct Coming {
    pub slot: Slot,
    /// The key's hash, if a read is coming.
    pub read: Option<u64>,
}

/// Why an item left. Only an eviction can be a policy's mistake.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Removal {
    Evicted,
    Expired,
    Deleted,
}

/// What a policy may ask about the items it manages, so that it need not store it again.
pub trait Residents {
    /// How many items there are.
    fn count(&self) -> usize;
    /// The sum of their sizes.
    fn used(&self) -> u64;
    /// The most that sum can be. In the server it moves, as the index and the policy grow.
    fn capacity(&self) -> u64;
    /// The time in seconds, from any origin.
    fn now(&self) -> u32;
    fn size(&self, slot: Slot) -> u32;
    /// Reads the item's key, so it costs a cache miss.
    fn hash(&self, slot: Slot) -> u64;
    /// Seconds left to live, if the item expires.
    fn ttl(&self, slot: Slot) -> Option<u32>;

    fn prefetch_size(&self, _slot: Slot) {}

    /// The key's [`prefix_id`], where it is known.
    fn prefix(&self, _slot: Slot) -> u32 {
        0
    }

    /// How many items of today's mean size would fill the shard. Zero while it is empty.
    fn count_when_full(&self) -> usize {
        (self.count() as f64 * self.capacity() as f64 / self.used().max(1) as f64) as usize
    }
}

/// The eviction state of one shard. Single-threaded, and never waits.
///
/// In each call `residents` shows the shard as it was before the change.
pub trait Policy: Send {
    fn hit(&mut self, slot: Slot, hit: Hit, residents: &dyn Residents);

    /// A new item takes the next slot. Room has been made for it already.
    fn insert(&mut self, write: &Write, residents: &dyn Residents);

    /// As [`Policy::insert`], for an item from a snapshot or from another policy. `memento` is what
    /// a policy of this kind said of it.
    fn adopt(&mut self, write: &Write, _memento: Option<u64>, residents: &dyn Residents) {
        self.insert(write, residents);
    }

    /// What is worth knowing of an item after a restart. Snapshots hold it, so its meaning must stay.
    fn memento(&self, _slot: Slot) -> u64 {
        0
    }

    /// An item gets a new value, perhaps of another size. The key keeps its history.
    fn overwrite(&mut self, slot: Slot, write: &Write, residents: &dyn Residents);

    /// Names the item to evict, of at least one; [`Policy::remove`] follows.
    ///
    /// While all items are of one size, none goes before [`minimum_stay`] later inserts.
    fn victim(&mut self, residents: &dyn Residents) -> Slot;

    /// All slots from the least valuable, if the policy has a quicker way than to name each victim.
    fn ranking(&mut self) -> Option<Vec<u32>> {
        None
    }

    /// The slots that [`Policy::victim`] has just lined up for its next calls, if it chooses ahead.
    /// The store loads them together.
    fn lined_up(&self) -> LinedUp {
        ArrayVec::new()
    }

    /// The likely victims after the one just named, if they wait in a queue. The store loads them
    /// bit by bit as they move up.
    fn runners_up(&self) -> Option<RunnersUp> {
        None
    }

    /// An item leaves, and the last one moves into its slot. Any item may be evicted, not only
    /// this policy's own victim: ALPS keeps five policies current and obeys one.
    fn remove(&mut self, slot: Slot, why: Removal, residents: &dyn Residents);

    /// A client deleted a key that was not cached. Its next read would have missed anyway.
    fn delete_absent(&mut self, _hash: u64) {}

    /// The bytes this state takes now. Asked at every write, so it must be cheap.
    fn memory(&self) -> usize;

    /// Asks for what the item's hit, overwrite or removal will touch.
    fn prefetch(&self, _coming: Coming) {}

    /// Asks for what those bytes point to, once they have come, and for what every request writes.
    fn prefetch_further(&self, _coming: Coming) {}

    /// Asks for what [`Policy::insert`] would touch for this key.
    fn prefetch_absent(&self, _hash: u64) {}

    /// Asks for what those bytes point to, once they have come.
    fn prefetch_absent_further(&self, _hash: u64) {}

    /// Asks for what more the insert would touch, as it fills a miss.
    fn prefetch_fill(&self, _hash: u64) {}
}

/// How many later inserts a new item outlasts, among `items`. People keep locks and sessions in
/// memcached, so even an item that a policy would refuse must be readable for a while.
pub fn minimum_stay(items: usize) -> usize {
    items / 256
}

/// The part of a key that names its family: `user` in `user:42:name`, `sess` in `sess_9f3a`.
/// It ends at the first digit or separator, and is empty for a key that is only an identifier.
pub fn prefix_of(key: &[u8]) -> &[u8] {
    const LONGEST: usize = 24;
    let end = key.iter().take(LONGEST + 1).position(|byte| !byte.is_ascii_alphabetic()).unwrap_or(0);
    let is_hex_digest = key.len() >= 16 && key[..16].iter().all(u8::is_ascii_hexdigit);
    if is_hex_digest { &[] } else { &key[..end] }
}

/// A number for [`prefix_of`] a key, the same in every process.
pub fn prefix_id(key: &[u8]) -> u32 {
    xxhash_rust::xxh3::xxh3_64(prefix_of(key)) as u32
}
