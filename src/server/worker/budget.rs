//! A global limit on connection buffers: partial requests, unsent replies, and large values evicted while
//! being sent. When it is exceeded, the connections that have been stalled longest are shed: told to free
//! their buffers.
//!
//! An upload that makes progress is never shed. Uploads may fill half of the budget. Beyond that they borrow
//! from the cache's memory limit, and beyond that they wait, with their bytes left in the socket.
//!
//! Other connections are shed only for an excess that shedding can free. They share what uploads and reads from
//! flash leave of the budget, and always an eighth of it. Before that, once the budget is crowded, a value that has
//! only begun to arrive is left in its socket.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicUsize, Ordering::Relaxed};
use std::task::Waker;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::memory::Blob;
use crate::store::flash::Flash;
use crate::time;

/// A connection is never shed for up to this much. It is not even tracked, so that ordinary requests write no shared
/// state, unless its worker's connections have too much of that together.
pub const UNTRACKED_BYTES: usize = 4 << 10;
const UNTRACKED_BYTES_PER_WORKER: usize = 256 << 10;
/// How long an upload may pause before it counts as stalled: usually, and while others wait.
const MAX_PAUSE: Duration = Duration::from_secs(10);
const MAX_PAUSE_WITH_WAITERS: Duration = Duration::from_millis(1500);
/// An upload this young may use more of the budget, so that quick writers need not wait for slow ones.
const QUICK_UPLOAD: Duration = Duration::from_millis(100);

const ACTIVE: u8 = 0;
const SHED: u8 = 1;
const CLOSED: u8 = 2;

#[derive(Clone, Copy, Default, PartialEq)]
pub struct BufferUsage {
    /// Bytes that only this connection holds.
    pub own: usize,
    /// The same, if they are too few to shed it for. They only crowd the budget.
    pub exempt: usize,
    /// Bytes of large values shared with the store. They count against the budget only once the store has
    /// dropped them.
    pub shared: usize,
    pub upload: UploadState,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub enum UploadState {
    #[default]
    None,
    /// This many of the connection's own bytes are whole pages of the value.
    Buffered(usize),
    /// The same, but the rest cannot be read until there is memory for it.
    Waiting(usize),
    /// The value counts against the cache's memory limit.
    OnLoan,
}

thread_local!(static UNTRACKED_ON_THREAD: Cell<usize> = const { Cell::new(0) });

/// A connection's part of its worker's untracked bytes.
#[derive(Default)]
pub struct Untracked(usize);

impl Untracked {
    /// Takes `bytes` in place of what it had. Returns false, and takes none, if they must be tracked.
    #[inline]
    fn cover(&mut self, bytes: usize) -> bool {
        if bytes == self.0 {
            return true;
        }
        let others = UNTRACKED_ON_THREAD.get() - self.0;
        let is_covered = bytes <= UNTRACKED_BYTES && others + bytes <= UNTRACKED_BYTES_PER_WORKER;
        self.0 = if is_covered { bytes } else { 0 };
        UNTRACKED_ON_THREAD.set(others + self.0);
        is_covered
    }
}

impl Drop for Untracked {
    fn drop(&mut self) {
        self.cover(0);
    }
}

impl BufferUsage {
    #[inline]
    pub fn new(own: usize, shared: usize, upload: UploadState, untracked: &mut Untracked) -> Self {
        let tracked = if untracked.cover(own) { 0 } else { own };
        let (own, exempt) = if tracked > UNTRACKED_BYTES { (tracked, 0) } else { (0, tracked) };
        let upload = match upload {
            UploadState::Buffered(_) if own == 0 => UploadState::None,
            upload => upload,
        };
        Self { own, exempt, shared, upload }
    }

    fn totals(self) -> Totals<usize> {
        let exempt = Totals { exempt: self.exempt, ..Totals::default() };
        let upload = Totals { held_by_uploads: self.own, ..exempt };
        match self.upload {
            UploadState::None => Totals { own: self.own, shared: self.shared, ..exempt },
            UploadState::Buffered(uploaded) => Totals { uploaded, ..upload },
            UploadState::Waiting(uploaded) => Totals { uploaded, waiters: 1, ..upload },
            UploadState::OnLoan => Totals { loans: 1, ..upload },
        }
    }
}

/// Sums over the connections.
#[derive(Default)]
struct Totals<T> {
    exempt: T,
    /// Of those that are not uploading.
    own: T,
    shared: T,
    /// The own bytes of the others, and the part that is their values.
    held_by_uploads: T,
    uploaded: T,
    waiters: T,
    loans: T,
}

impl<T> Totals<T> {
    fn each(&self) -> [&T; 7] {
        [
            &self.exempt,
            &self.own,
            &self.shared,
            &self.held_by_uploads,
            &self.uploaded,
            &self.waiters,
            &self.loans,
        ]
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
    /// Its reads in flight count too.
    flash: Option<Arc<Flash>>,
    totals: Totals<AtomicUsize>,
    /// Connections told to shed that have not yet done so, plus one while victims are being chosen.
    pending_sheds: AtomicUsize,
}

impl BufferBudget {
    pub fn new(limit: usize, flash: Option<Arc<Flash>>) -> Self {
        Self { limit, flash, totals: Totals::default(), pending_sheds: 0.into() }
    }

    #[inline]
    pub fn used(&self) -> usize {
        self.totals.own.load(Relaxed) + Blob::orphaned_bytes() + self.in_transit()
    }

    /// What no shedding frees, unless it stalls.
    #[inline]
    fn in_transit(&self) -> usize {
        self.totals.held_by_uploads.load(Relaxed) + self.flash_reads()
    }

    #[inline]
    fn flash_reads(&self) -> usize {
        self.flash.as_ref().map_or(0, |flash| flash.read_bytes())
    }

    /// Reads from flash take up to a quarter of the budget. While stalled clients hold the rest they take less, but
    /// enough to get those shed.
    pub fn has_room_for_read(&self, bytes: usize) -> bool {
        self.flash_reads() + bytes <= self.limit / if self.has_room_to_read_ahead() { 4 } else { 16 }
    }

    pub fn has_room_to_read_ahead(&self) -> bool {
        self.used() <= self.limit / 2
    }

    #[inline]
    pub fn is_crowded(&self) -> bool {
        self.used() + self.totals.exempt.load(Relaxed) > self.limit / 4 * 3
    }

    /// While true, workers must not start new requests, or usage would grow before any is freed.
    #[inline]
    pub fn is_shedding(&self) -> bool {
        self.pending_sheds.load(Relaxed) > 0
    }

    fn replace(&self, account: &BudgetAccount, entry: Option<(BufferUsage, Instant, Waker)>) {
        let totals = |entry: &Option<(BufferUsage, _, _)>| {
            entry.as_ref().map(|entry| entry.0).unwrap_or_default().totals()
        };
        let (new, old) = (totals(&entry), totals(&std::mem::replace(&mut account.entry.lock(), entry)));
        for ((total, new), old) in self.totals.each().into_iter().zip(new.each()).zip(old.each()) {
            if new != old {
                total.fetch_add(new.wrapping_sub(*old), Relaxed);
            }
        }
    }

    #[inline]
    pub fn has_room_for_upload(&self, bytes: usize, started: Instant) -> bool {
        let total = self.totals.uploaded.load(Relaxed) + bytes;
        total <= self.limit / 2 || (total <= self.limit / 8 * 7 && time::since(started) < QUICK_UPLOAD)
    }

    /// An `append` copies a long value within what a quick upload may take, and counts as one.
    #[inline]
    pub fn spare_for_copy(&self) -> usize {
        (self.limit / 8 * 7).saturating_sub(self.totals.uploaded.load(Relaxed))
    }

    #[inline]
    pub fn has_waiters(&self) -> bool {
        self.totals.waiters.load(Relaxed) > 0
    }

    /// Whether stalled uploads should be looked for.
    pub fn has_excess_uploads(&self) -> bool {
        self.has_waiters() || self.totals.loans.load(Relaxed) > 0 || self.used() > self.limit
    }

    pub fn record(&self, account: &BudgetAccount, usage: BufferUsage, waker: &Waker) {
        self.replace(account, (usage != BufferUsage::default()).then(|| (usage, time::now(), waker.clone())));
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

    /// The bytes that shedding could free, and how many of them are allowed. Background tasks also hold values that
    /// the store has dropped.
    #[inline]
    fn sheddable(&self) -> (usize, usize) {
        let stranded = Blob::orphaned_bytes().min(self.totals.shared.load(Relaxed));
        (
            self.totals.own.load(Relaxed) + stranded,
            self.limit.saturating_sub(self.in_transit()).max(self.limit / 8),
        )
    }

    #[inline]
    pub fn is_exceeded(&self) -> bool {
        let (held, allowed) = self.sheddable();
        held > allowed
    }

    /// Tells stalled uploads to shed, and then the longest-stalled other connections, down to 7/8 of their share
    /// so that this runs rarely. Calls `on_shed` for each. Does nothing while an earlier shed is in progress.
    #[cold]
    pub fn shed<T: AsRef<BudgetAccount>>(
        &self,
        connections: impl Iterator<Item = (u64, Arc<T>)>,
        on_shed: impl Fn(),
    ) {
        if self.pending_sheds.compare_exchange(0, 1, Relaxed, Relaxed).is_err() {
            return;
        }
        let entries = connections.filter_map(|(id, connection)| {
            let entry = T::as_ref(&connection).entry.lock().clone()?;
            Some((entry, id, connection))
        });
        let mut holders: Vec<_> = entries.collect();
        holders.sort_by_key(|&((_, last_progress, _), id, _)| (last_progress, id));
        let (held, allowed) = self.sheddable();
        let mut excess = if held > allowed { held - allowed / 8 * 7 } else { 0 };
        let (mut stranded, pause_limit) =
            (Blob::orphaned_bytes(), if self.has_waiters() { MAX_PAUSE_WITH_WAITERS } else { MAX_PAUSE });
        for ((usage, last_progress, waker), _, connection) in holders {
            let freed = usage.own + usage.shared.min(stranded);
            let must_shed = match usage.upload {
                UploadState::None => excess > 0 && freed > 0,
                UploadState::Waiting(_) => false,
                UploadState::Buffered(_) | UploadState::OnLoan => time::since(last_progress) > pause_limit,
            };
            if !must_shed {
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
