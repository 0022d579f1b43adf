//! A global limit on connection buffers: partial requests, unsent replies, and large values evicted while
//! being sent. When it is exceeded, the connections that have been stalled longest are shed: told to free
//! their buffers.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicUsize, Ordering::Relaxed};
use std::task::Waker;
use std::time::Instant;

use parking_lot::Mutex;

use crate::memory::Blob;

/// Usage up to this is not tracked, so that ordinary requests write no shared state.
const UNTRACKED_BYTES: usize = 4 << 10;

const ACTIVE: u8 = 0;
const SHED: u8 = 1;
const CLOSED: u8 = 2;

#[derive(Clone, Copy, Default, PartialEq)]
pub struct BufferUsage {
    /// Bytes that only this connection holds.
    pub own: usize,
    /// Bytes of large values shared with the store. They count against the budget only once the store has
    /// dropped them.
    pub shared: usize,
}

impl BufferUsage {
    #[inline]
    pub fn new(own: usize, shared: usize) -> Self {
        Self { own: if own > UNTRACKED_BYTES { own } else { 0 }, shared }
    }
}

/// One connection's share of the budget.
#[derive(Default)]
pub struct BudgetAccount {
    state: AtomicU8,
    /// `None` while it holds nothing. Otherwise its usage, when it last made progress, and its worker's
    /// waker.
    entry: Mutex<Option<(BufferUsage, Instant, Waker)>>,
}

impl BudgetAccount {
    #[inline]
    pub fn is_shed(&self) -> bool {
        self.state.load(Relaxed) == SHED
    }
}

pub struct BufferBudget {
    pub limit: usize,
    own: AtomicUsize,
    /// Connections told to shed that have not yet done so, plus one while victims are being chosen.
    pending_sheds: AtomicUsize,
}

impl BufferBudget {
    pub fn new(limit: usize) -> Self {
        Self { limit, own: 0.into(), pending_sheds: 0.into() }
    }

    #[inline]
    pub fn used(&self) -> usize {
        self.own.load(Relaxed) + Blob::orphaned_bytes()
    }

    /// While true, workers must not start new requests, or usage would grow before any is freed.
    #[inline]
    pub fn is_shedding(&self) -> bool {
        self.pending_sheds.load(Relaxed) > 0
    }

    fn replace(&self, account: &BudgetAccount, entry: Option<(BufferUsage, Instant, Waker)>) {
        let own = |entry: &Option<(BufferUsage, _, _)>| entry.as_ref().map_or(0, |(usage, ..)| usage.own);
        self.own.fetch_add(own(&entry), Relaxed);
        self.own.fetch_sub(own(&std::mem::replace(&mut account.entry.lock(), entry)), Relaxed);
    }

    pub fn record(&self, account: &BudgetAccount, usage: BufferUsage, waker: &Waker) {
        self.replace(
            account,
            (usage != BufferUsage::default()).then(|| (usage, Instant::now(), waker.clone())),
        );
    }

    /// Records that the connection has freed its buffers.
    pub fn clear_shed(&self, account: &BudgetAccount) {
        self.set_state(account, ACTIVE);
    }

    pub fn close(&self, account: &BudgetAccount) {
        self.replace(account, None);
        self.set_state(account, CLOSED);
    }

    fn set_state(&self, account: &BudgetAccount, state: u8) {
        if account.state.swap(state, Relaxed) == SHED {
            self.pending_sheds.fetch_sub(1, Relaxed);
        }
    }

    #[inline]
    pub fn is_exceeded(&self) -> bool {
        self.used() > self.limit
    }

    /// Tells the longest-stalled connections to shed, and calls `on_shed` for each. Aims for 7/8 of the
    /// limit, so that this runs rarely. Does nothing while an earlier shed is in progress.
    #[cold]
    pub fn shed<T: AsRef<BudgetAccount>>(
        &self,
        connections: impl Iterator<Item = Arc<T>>,
        on_shed: impl Fn(),
    ) {
        if self.pending_sheds.compare_exchange(0, 1, Relaxed, Relaxed).is_err() {
            return;
        }
        let entries = connections.filter_map(|connection| {
            let entry = T::as_ref(&connection).entry.lock().clone()?;
            Some((entry, connection))
        });
        let mut holders: Vec<_> = entries.collect();
        holders.sort_by_key(|&((_, last_progress, _), _)| last_progress);
        let (mut excess, mut stranded) =
            (self.used().saturating_sub(self.limit / 8 * 7), Blob::orphaned_bytes());
        for ((usage, _, waker), connection) in holders {
            let freed = usage.own + usage.shared.min(stranded);
            if excess == 0 || freed == 0 {
                continue;
            }
            (excess, stranded) = (excess.saturating_sub(freed), stranded.saturating_sub(usage.shared));
            self.pending_sheds.fetch_add(1, Relaxed);
            if T::as_ref(&connection).state.compare_exchange(ACTIVE, SHED, Relaxed, Relaxed).is_ok() {
                on_shed();
                waker.wake();
            } else {
                self.pending_sheds.fetch_sub(1, Relaxed);
            }
        }
        self.pending_sheds.fetch_sub(1, Relaxed);
    }
}
