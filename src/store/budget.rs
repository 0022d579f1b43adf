//! One memory limit for all shards, so that none evicts while another has room.
//!
//! A shard borrows from the [`Budget`] in chunks, and returns what it no longer uses. Once the budget is
//! spent, a shard normally evicts its own items. But a large value can be an eighth of a shard, so equal
//! shares would give unequal residencies. Each shard therefore tracks its *age*: the bytes written to the
//! whole cache since its oldest bytes were, as if it were FIFO. A shard younger than the oldest overdraws
//! instead of evicting, and the writer then repays that by evicting from the oldest.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicIsize, AtomicU64, AtomicUsize, Ordering::Relaxed};

/// A shard keeps at most two chunks unused, so the cache is over 98% full at the first eviction.
const CHUNKS_PER_SHARD: usize = 128;
const MAX_CHUNK: usize = 256 << 10;
/// A shard evicts its own items if its age is within one part in this many of the oldest.
const AGE_TOLERANCE: u64 = 16;
const EMPTY: u64 = u64::MAX;

#[repr(align(128))]
pub struct Budget {
    total: AtomicUsize,
    /// Negative while overdrawn.
    free: AtomicIsize,
    /// Counts the bytes by which items have grown.
    clock: AtomicU64,
    /// When each shard's oldest bytes were written, and the minimum when it was last looked for.
    heads: Box<[AtomicU64]>,
    oldest_head: AtomicU64,
    /// What is lent to uploads.
    lent: AtomicUsize,
}

impl Budget {
    pub fn new(total: usize, shards: usize) -> Arc<Self> {
        Arc::new(Self {
            total: total.into(),
            free: (total as isize).into(),
            clock: 0.into(),
            heads: (0..shards).map(|_| EMPTY.into()).collect(),
            oldest_head: 0.into(),
            lent: 0.into(),
        })
    }

    pub fn set_total(&self, total: usize) {
        self.free.fetch_add(total as isize - self.total.swap(total, Relaxed) as isize, Relaxed);
    }

    pub fn total(&self) -> usize {
        self.total.load(Relaxed)
    }

    /// Negative while overdrawn.
    pub fn free(&self) -> isize {
        self.free.load(Relaxed)
    }

    pub fn overdraft(&self) -> usize {
        (-self.free.load(Relaxed)).max(0) as usize
    }

    /// The share of the total that is in use.
    pub fn fullness(&self) -> f32 {
        1.0 - self.free.load(Relaxed).max(0) as f32 / self.total.load(Relaxed) as f32
    }

    pub fn lent(&self) -> usize {
        self.lent.load(Relaxed)
    }

    /// The oldest shard that has items, other than `except`.
    pub fn oldest_shard(&self, except: Option<usize>) -> Option<usize> {
        let heads =
            self.heads.iter().map(|head| head.load(Relaxed)).zip(0..).filter(|&(head, _)| head != EMPTY);
        let own = except.map_or(EMPTY, |shard| self.heads[shard].load(Relaxed));
        let oldest = heads.filter(|&(_, shard)| Some(shard) != except).min();
        self.oldest_head.store(oldest.map_or(own, |(head, _)| head.min(own)), Relaxed);
        oldest.map(|(_, shard)| shard)
    }

    /// Takes up to `wanted` of the free bytes, and returns how many.
    #[inline]
    fn take(&self, wanted: usize) -> usize {
        let left = |free: isize| (free > 0).then(|| (free - wanted as isize).max(0));
        self.free.try_update(Relaxed, Relaxed, left).map_or(0, |free| wanted.min(free as usize))
    }

    /// Loans together take up to half of the total from the free bytes, but overdraw only a sixteenth, so that
    /// clients which stall cannot empty the cache. A first loan is always granted.
    pub fn lend(self: &Arc<Self>, bytes: usize) -> Option<Loan> {
        let is_free = self.free.load(Relaxed) >= bytes as isize;
        let limit = self.total.load(Relaxed) / if is_free { 2 } else { 16 };
        let grant = |lent: usize| (lent == 0 || lent + bytes <= limit).then_some(lent + bytes);
        self.lent.try_update(Relaxed, Relaxed, grant).ok()?;
        self.free.fetch_sub(bytes as isize, Relaxed);
        Some(Loan { budget: Arc::clone(self), bytes })
    }
}

/// Memory outside the shards that counts against the limit until this is dropped.
pub struct Loan {
    budget: Arc<Budget>,
    bytes: usize,
}

impl Drop for Loan {
    fn drop(&mut self) {
        self.budget.free.fetch_add(self.bytes as isize, Relaxed);
        self.budget.lent.fetch_sub(self.bytes, Relaxed);
    }
}

/// Memory that a writer has freed for its own value, and that no other can take. It is free again when this is dropped.
#[derive(Default)]
pub struct Reservation {
    bytes: usize,
    /// Kept between writes, since all threads would contend for its reference count.
    budget: Option<Arc<Budget>>,
}

impl Reservation {
    pub fn bytes(&self) -> usize {
        self.bytes
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        if let Some(budget) = self.budget.as_ref().filter(|_| self.bytes > 0) {
            budget.free.fetch_add(self.bytes as isize, Relaxed);
        }
    }
}

/// One shard's part of the [`Budget`].
pub struct Allowance {
    bytes: usize,
    /// Taken beyond the budget by the current write, for its thread to repay.
    pub overdrawn: usize,
    pub chunk: usize,
    /// The items' bytes from oldest to newest, in runs: the budget's clock at each run's start, and its size.
    runs: VecDeque<(u64, usize)>,
    /// Growth not yet added to the clock.
    unclocked: usize,
    shard: usize,
    budget: Arc<Budget>,
}

impl Allowance {
    pub fn new(budget: Arc<Budget>, shard: usize) -> Self {
        let chunk = (budget.total.load(Relaxed) / budget.heads.len() / CHUNKS_PER_SHARD).min(MAX_CHUNK);
        Self { bytes: 0, overdrawn: 0, chunk, runs: VecDeque::new(), unclocked: 0, shard, budget }
    }

    #[inline(always)]
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// The whole cache's memory.
    pub fn total(&self) -> usize {
        self.budget.total()
    }

    /// With an equal part of the free bytes, or of the overdraft.
    #[inline]
    pub fn expected_bytes(&self) -> usize {
        match self.budget.free.load(Relaxed) {
            0 => self.bytes,
            free => self.bytes.saturating_add_signed(free / self.budget.heads.len() as isize),
        }
    }

    /// Grows toward `wanted` from the free bytes. Returns whether that was enough.
    #[inline]
    pub fn grow_to(&mut self, wanted: usize) -> bool {
        if wanted > self.bytes {
            self.bytes += self.budget.take(self.chunk.max(wanted - self.bytes));
        }
        wanted <= self.bytes
    }

    /// Whether other shards should pay for growing to `wanted`.
    #[inline]
    pub fn should_overdraw(&self, wanted: usize) -> bool {
        let Budget { total, clock, oldest_head, heads, lent, .. } = &*self.budget;
        if heads.len() == 1 || wanted + lent.load(Relaxed) > total.load(Relaxed) {
            return false;
        }
        let (now, oldest) = (clock.load(Relaxed), oldest_head.load(Relaxed));
        self.runs
            .front()
            .is_none_or(|&(head, _)| head.saturating_sub(oldest) > now.saturating_sub(oldest) / AGE_TOLERANCE)
    }

    /// Sets the allowance, whether or not the budget has that much. Returns the increase.
    pub fn set(&mut self, bytes: usize) -> usize {
        self.budget.free.fetch_sub(bytes as isize - self.bytes as isize, Relaxed);
        bytes.saturating_sub(std::mem::replace(&mut self.bytes, bytes))
    }

    pub fn withdraw(&mut self, bytes: usize, into: &mut Reservation) {
        let bytes = bytes.min(self.bytes);
        into.budget.get_or_insert_with(|| Arc::clone(&self.budget));
        (self.bytes, into.bytes) = (self.bytes - bytes, into.bytes + bytes);
    }

    #[inline]
    pub fn absorb(&mut self, reservation: &mut Reservation) {
        self.bytes += std::mem::take(&mut reservation.bytes);
    }

    /// Returns unused bytes to the budget, if they are many.
    #[inline]
    pub fn trim_to(&mut self, used: usize) {
        if self.bytes > used + 2 * self.chunk {
            self.set(used + self.chunk);
        }
    }

    #[inline]
    pub fn record_growth(&mut self, bytes: usize) {
        let now = self.budget.clock.load(Relaxed);
        let run_length = (self.chunk * self.budget.heads.len()) as u64;
        match self.runs.back_mut() {
            Some((start, size)) if now - *start < run_length => *size += bytes,
            _ => self.start_run(now, bytes),
        }
        self.unclocked += bytes;
        if self.unclocked >= self.chunk {
            self.budget.clock.fetch_add(std::mem::take(&mut self.unclocked) as u64, Relaxed);
        }
    }

    #[cold]
    fn start_run(&mut self, now: u64, bytes: usize) {
        self.runs.push_back((now, bytes));
        self.publish_head();
    }

    /// An eviction removes the oldest bytes. Any other removal takes the newest, so that a key which is
    /// written and deleted in a loop does not make its shard look young.
    #[inline]
    pub fn record_shrinkage(&mut self, mut bytes: usize, is_eviction: bool) {
        while let Some((_, size)) = if is_eviction { self.runs.front_mut() } else { self.runs.back_mut() } {
            if *size > bytes {
                *size -= bytes;
                return;
            }
            bytes -= *size;
            _ = if is_eviction { self.runs.pop_front() } else { self.runs.pop_back() };
            self.publish_head();
        }
    }

    fn publish_head(&self) {
        self.budget.heads[self.shard].store(self.runs.front().map_or(EMPTY, |&(head, _)| head), Relaxed);
    }
}
