//! Items in memory. The store knows no protocol: all of them share its operations, on [`StoreHandle`].
//!
//! ```text
//! key ─hash─▶ Index ─slot─▶ locations ─▶ Arena: header, key, value
//!                       ├─▶ Expiries
//!                       └─▶ the policy's state
//! ```

mod budget;
mod client;
mod clock;
pub mod compress;
mod cursor;
mod fill_timer;
pub mod flash;
pub mod footprint;
mod handle;
#[cfg(any(test, fuzzing))]
mod invariants;
mod items;
mod locks;
mod maintenance;
mod operations;
mod prefetch;
mod scans;
mod shard;
mod shards;
pub mod snapshot;
mod stats;
mod stored_value;
#[cfg(any(test, fuzzing))]
mod test_support;
#[cfg(test)]
mod tests;
mod value;
mod wakeup;
pub mod warm_up;

use std::hash::{BuildHasher, Hasher as _};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::Mutex;

pub use budget::Loan;
pub use client::Client;
pub use clock::{Clock, Expiry, Seconds};
pub use cursor::Cursor;
pub use fill_timer::FillTime;
pub use handle::StoreHandle;
#[cfg(test)]
pub use items::VISITS;
pub use maintenance::{Maintenance, manage_pages};
pub use operations::{Blocked, Fetch, Fetched, IncrDecr, Invalidate, Mode, Put, StoreError};
pub use prefetch::lookahead::Lookahead;
pub use scans::OnMatch;
pub use stats::counters::{Counters, Event, LocalCounter, SlabEvent, Totals};
pub use stats::inspect::{ItemInfo, Polled};
pub use stats::usage::Usage;
pub use stats::{tap, watch};
pub use stored_value::StoredValue;
pub use value::{MAX_INLINE_VALUE, StoredBytes, Value};
pub use wakeup::Wakeup;

use crate::family::{Families, KeyPatterns};
use crate::memory::short_key;
use crate::policy::Factory;
use budget::Budget;
use compress::Compression;
use fill_timer::FillTimer;
use flash::Flash;
use maintenance::DeferredDrop;
use scans::Scans;
use shard::Shard;
use shards::Shards;
use stats::detail::Detail;
use stored_value::DetachedValue;
use tap::Tap;
use warm_up::WarmUp;
use watch::Watchers;

pub const MAX_KEY_LEN: usize = 250;
/// What memcached adds to a key and a value when it compares them with `-I`.
pub const ITEM_SIZE_OVERHEAD: usize = 59;

/// A shard's fixed tables and partly filled pages take about this much.
const MIN_SHARD_MEMORY: usize = 256 << 10;

#[derive(Clone, Copy)]
pub struct Limits {
    /// Bounds items, index, policy state and the learner together.
    pub memory: usize,
    pub item_size: usize,
    /// When false, a write that needs room fails.
    pub evict: bool,
    /// When false, every item's CAS number is zero.
    pub cas: bool,
    /// Worker threads.
    pub threads: usize,
}

impl Limits {
    /// `max(64 * threads, memory / 512 MiB)` shards, to avoid lock contention; one worker needs only the
    /// second term. It is capped at `memory / max(8 MiB, 4 * item_size)`, so that each shard holds several
    /// of the largest items and wastes little on partly filled pages.
    pub fn shards(&self) -> usize {
        const MIN_SHARD_SIZE: usize = 8 << 20;
        /// Even the smallest items cannot use up the slots of a shard this large.
        const MAX_SHARD_SIZE: usize = 512 << 20;
        let wanted =
            if self.threads == 1 { 1 } else { 64 * self.threads }.max(self.memory.div_ceil(MAX_SHARD_SIZE));
        wanted.min(self.memory / MIN_SHARD_SIZE.max(4 * self.item_size)).max(1)
    }
}

/// What a store can do without.
#[derive(Default)]
pub struct Features<'a> {
    pub listener: Option<&'a tap::Listener>,
    pub flash: Option<Arc<Flash>>,
    /// Values under these keys are never compressed.
    pub plain_keys: KeyPatterns,
    pub warm_up: WarmUp,
}

/// A key with its hash.
#[derive(Clone, Copy)]
pub struct Key<'a> {
    pub bytes: &'a [u8],
    hash: u64,
}

impl Key<'_> {
    /// That of a request without one.
    pub const NONE: Self = Self { bytes: &[], hash: 0 };
}

/// Seeded afresh in each process, so that nobody can choose keys that collide.
#[derive(Clone)]
#[cfg_attr(not(test), derive(Default))]
pub struct Hasher(
    #[cfg(not(test))] foldhash::quality::RandomState,
    #[cfg(test)] foldhash::quality::FixedState,
);

/// A test that seeds its thread's generator can be replayed.
#[cfg(test)]
impl Default for Hasher {
    fn default() -> Self {
        Self(foldhash::quality::FixedState::with_seed(fastrand::u64(..)))
    }
}

impl Hasher {
    #[inline(always)]
    fn hash(&self, key: &[u8]) -> u64 {
        let mut hasher = self.0.build_hasher();
        match short_key::ends(key) {
            Some([first, last]) => {
                hasher.write_u8(key.len() as u8);
                hasher.write_u128(u128::from_ne_bytes(*first));
                hasher.write_u128(u128::from_ne_bytes(*last));
            }
            None => hasher.write(key),
        }
        hasher.finish()
    }
}

pub struct Store {
    shards: Shards,
    hasher: Hasher,
    memory_limit: AtomicUsize,
    budget: Arc<Budget>,
    evicts: bool,
    pub families: Families,
    item_size_limit: usize,
    pub clock: Clock,
    pub detail: Detail,
    pub watchers: Arc<Watchers>,
    pub compression: Arc<Compression>,
    pub flash: Option<Arc<Flash>>,
    pub warm_up: WarmUp,
    pub scans: Arc<Scans>,
    /// While new retention rules have yet to reach all items.
    reclassification: Mutex<Option<Cursor>>,
}

impl Store {
    /// The store stays within its limit only while its [`Maintenance`] is run.
    pub fn new(
        limits: Limits,
        shards: usize,
        policy: Factory,
        families: Families,
        Features { listener, flash, plain_keys, warm_up }: Features,
    ) -> (Self, Maintenance) {
        let (hasher, policy, budget) =
            (Hasher::default(), Arc::new(policy), Budget::new(limits.memory, shards));
        let (deferred_drop, maintenance) = DeferredDrop::new();
        let (watchers, compression) = (Arc::<Watchers>::default(), Arc::new(Compression::new(plain_keys)));
        let shard = |number| {
            let config = shard::ShardConfig {
                number,
                of: shards,
                hasher: hasher.clone(),
                policy: policy.clone(),
                deferred_drop: deferred_drop.clone(),
                watchers: Arc::clone(&watchers),
                compression: Arc::clone(&compression),
                flash: flash.clone(),
            };
            Shard::new(
                config,
                limits,
                Tap::new(listener, number, shards),
                families.classifier(),
                Arc::clone(&budget),
            )
        };
        let store = Self {
            shards: Shards::new((0..shards).map(shard).collect(), limits.threads),
            hasher,
            memory_limit: limits.memory.into(),
            budget,
            evicts: limits.evict,
            families,
            item_size_limit: limits.item_size,
            clock: Clock::new(),
            detail: Detail::new(),
            watchers,
            compression,
            flash,
            warm_up,
            scans: Arc::default(),
            reclassification: Mutex::default(),
        };
        store.skip_cas_numbers(store.warm_up.first_cas);
        (store, maintenance)
    }

    #[inline(always)]
    pub fn key<'a>(&self, bytes: &'a [u8]) -> Key<'a> {
        Key { bytes, hash: self.hasher.hash(bytes) }
    }

    pub fn shards(&self) -> usize {
        self.shards.len()
    }

    /// Later CAS numbers are higher than `last`.
    fn skip_cas_numbers(&self, last: u64) {
        let start = last.next_multiple_of(self.shards() as u64);
        for (mut shard, number) in self.shards.each().zip(0..) {
            shard.last_cas = shard.last_cas.max(start + number);
        }
    }

    /// [`Maintenance`] migrates the items. The old policy picks victims until it is done.
    pub fn change_policy(&self, policy: Factory) {
        let policy = Arc::new(policy);
        self.shards.each().for_each(|mut shard| shard.change_policy(Arc::clone(&policy)));
    }

    /// How often a shard was emptied after a panic.
    pub fn shard_resets(&self) -> u64 {
        self.shards.resets.load(Ordering::Relaxed)
    }

    pub fn free_memory(&self) -> usize {
        self.budget.free().max(0) as usize
    }

    pub fn memory_limit(&self) -> usize {
        self.memory_limit.load(Ordering::Relaxed)
    }

    /// Takes effect at the next round of [`Maintenance`]. Fails with the least limit that would do.
    pub fn set_memory_limit(&self, bytes: usize) -> Result<(), usize> {
        if bytes < self.min_memory_limit() {
            return Err(self.min_memory_limit());
        }
        self.memory_limit.store(bytes, Ordering::Relaxed);
        Ok(())
    }

    pub fn min_memory_limit(&self) -> usize {
        // The learner may take half of the limit.
        2 * self.item_size_limit.max(self.shards.len() * MIN_SHARD_MEMORY)
    }

    pub fn fits(&self, key_len: usize, value_len: usize) -> bool {
        key_len + value_len + ITEM_SIZE_OVERHEAD <= self.item_size_limit
    }

    pub fn flash_memory(&self) -> usize {
        self.flash.as_ref().map_or(0, |flash| flash.memory())
    }

    /// Whether memory is full, and about to be freed by writes to flash. It wakes their writer in good time.
    pub fn must_wait_for_room(&self) -> bool {
        let (Some(flash), free, total) = (&self.flash, self.budget.free(), self.budget.total()) else {
            return false;
        };
        if free < flash.headroom() as isize && flash.has_movable_values(total) {
            flash.wake_writer();
        }
        free <= 0 && flash.will_free(total)
    }

    /// An item that is too small for flash does not wait while larger ones are written, unless such items alone
    /// outrun the writers.
    fn may_overdraw_for(&self, size: usize) -> bool {
        let is_small =
            |flash: &Arc<Flash>| size + ITEM_SIZE_OVERHEAD <= flash.tunables.item_size.get() as usize;
        self.flash.as_ref().is_some_and(is_small)
            && self.budget.overdraft() < self.budget.total() / 64 + (1 << 20)
    }

    fn evicts_for_overdraft(&self) -> bool {
        self.evicts && !self.must_wait_for_room()
    }

    pub fn usage(&self) -> Usage {
        let now = self.clock.now();
        let mut usage = Usage { upload_memory: self.budget.lent(), ..Usage::default() };
        for mut shard in self.shards.each() {
            shard.advance_to(now);
            shard.add_usage(&mut usage);
        }
        usage
    }

    /// Mixes the hash again, so that within a shard all its bits are still uniform.
    #[inline]
    fn shard_of(&self, hash: u64) -> usize {
        let mixed = hash.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        ((mixed * self.shards.len() as u64) >> 32) as usize
    }
}
