//! The log of records, which the writers and the reclaimers share.
//!
//! Its one lock is held to reserve a range, and to note that a call to a device begins or ends. It is never held
//! during such a call, nor together with a shard's.

use std::io;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::time::Instant;

use parking_lot::{Mutex, MutexGuard};

use super::file_status::{Call, FileStatus, Operation};
use super::record::{Record, Window};
use super::space::{Refusal, Reservation, Space, Stream};
use super::write_limit::WriteLimit;
use super::writer_status::Readiness;
use super::{Extent, Fault, Flash, MAX_WRITE_WAIT};
use crate::memory::PAGE_SIZE;
use crate::store::{Seconds, Wakeup};
use crate::time;

pub struct Log {
    pub flash: Arc<Flash>,
    pub reclaimer_wakeups: Box<[Arc<Wakeup>]>,
    state: Mutex<State>,
}

pub struct State {
    pub space: Space,
    files: Box<[FileStatus]>,
    /// With less budget, a write would be a small part of a batch.
    min_budget: u64,
    /// Since when there has been no room for a new record.
    full_since: Option<Instant>,
    /// Reclaimers that are at work.
    pub reclaims: usize,
    /// The last segment could not be freed without evictions.
    pub reclaim_evicts: bool,
    /// A segment is needed, and none can be freed for now.
    pub is_reclaim_stuck: bool,
}

impl State {
    pub fn may_write(&self, file: usize) -> bool {
        self.space.limit.left() >= self.min_budget && !self.files[file].is_paused(time::now())
    }

    pub fn may_reclaim(&self) -> bool {
        (0..self.files.len()).any(|file| self.may_write(file))
    }

    /// One segment is reclaimed at a time, since there is one spare. A reclaimer that is waiting for a file which
    /// has been set aside does not count.
    pub fn should_begin_reclaim(&self) -> bool {
        let calls = self.space.files_set_aside().iter().flat_map(|&file| self.files[file].calls());
        let held_up = calls.filter(|call| call.operation != Operation::Write).count();
        self.reclaims <= held_up && self.space.needs_segment()
    }

    fn advance_to(&mut self, seconds: Seconds) {
        let now = time::now();
        let mut faulty: Vec<_> =
            (0..self.files.len()).filter(|&file| self.files[file].is_faulty(now)).collect();
        if faulty.len() == self.files.len() {
            faulty.clear();
        }
        self.reclaim_evicts &= faulty == self.space.files_set_aside();
        self.space.set_aside(faulty, now);
        self.space.limit.refill(seconds);
    }

    fn readiness(&mut self) -> Readiness {
        let now = time::now();
        self.full_since = (self.space.room() == 0).then(|| self.full_since.unwrap_or(now));
        let of_file = |file: &FileStatus| match file.calls().find(|call| call.operation == Operation::Write) {
            _ if !file.keeps_up(now) => Readiness::Unready,
            Some(oldest) => Readiness::Until(oldest.started + MAX_WRITE_WAIT),
            None => Readiness::Ready,
        };
        let of_space = match self.full_since {
            _ if self.space.limit.left() < self.min_budget => Readiness::Unready,
            Some(_) if self.is_reclaim_stuck => Readiness::Unready,
            Some(since) => Readiness::Until(since + MAX_WRITE_WAIT),
            None => Readiness::Ready,
        };
        self.files.iter().map(of_file).fold(Readiness::Unready, Ord::max).min(of_space)
    }
}

/// Tells the workers what they can expect when it is dropped, so that they never take the lock.
pub struct Locked<'a>(&'a Flash, MutexGuard<'a, State>);

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        let oldest_call = self.files.iter().filter_map(|file| Some(file.calls().next()?.started)).min();
        self.0.writers.publish(self.1.readiness(), oldest_call);
    }
}

impl Deref for Locked<'_> {
    type Target = State;

    fn deref(&self) -> &State {
        &self.1
    }
}

impl DerefMut for Locked<'_> {
    fn deref_mut(&mut self) -> &mut State {
        &mut self.1
    }
}

impl Log {
    pub fn new(flash: &Arc<Flash>, now: Seconds) -> Arc<Self> {
        let min_budget = (flash.write_buffer as u64).min(flash.write_limit.unwrap_or(u64::MAX) / 32);
        let state = State {
            space: Space::new(Arc::clone(flash), WriteLimit::new(flash.write_limit, now)),
            files: flash.devices.iter().map(|_| FileStatus::default()).collect(),
            min_budget: min_budget.max(2 * PAGE_SIZE as u64),
            full_since: None,
            reclaims: 0,
            reclaim_evicts: false,
            is_reclaim_stuck: false,
        };
        let reclaimer_wakeups = flash.devices.iter().map(|_| Arc::default()).collect();
        let log = Self { flash: Arc::clone(flash), reclaimer_wakeups, state: state.into() };
        // Clients may count on the writers before their first step.
        drop(log.lock());
        Arc::new(log)
    }

    pub fn lock(&self) -> Locked<'_> {
        Locked(&self.flash, self.state.lock())
    }

    /// For the start of a step: it brings up to date all that depends on the time.
    pub fn lock_at(&self, now: Seconds) -> Locked<'_> {
        let mut state = self.lock();
        state.advance_to(now);
        state
    }

    /// Writes `records` in order, and calls `place` with the index and the extent of each. No segment is reclaimed
    /// before `place` has returned for its records. An error has the index of the first that was not written.
    pub fn append(
        &self,
        stream: Stream,
        records: &[Record],
        mut place: impl FnMut(usize, Extent),
    ) -> Result<(), (usize, Refusal)> {
        let mut first = 0;
        while first < records.len() {
            let reserved = self.lock().space.reserve(stream, &records[first..]);
            let reservation = reserved.map_err(|refusal| (first, refusal))?;
            let mut pin = Pin { log: self, reservation, is_written: false };
            let Reservation { ref addresses, records: count } = pin.reservation;
            let written = self.write(stream, addresses.start, &records[first..first + count]);
            pin.is_written = written.is_ok();
            for extent in written.map_err(|_| (first, Refusal::WriteFailed))? {
                place(first, extent);
                first += 1;
            }
        }
        Ok(())
    }

    fn write(&self, stream: Stream, start: u64, records: &[Record]) -> io::Result<Vec<Extent>> {
        let (flash, mut batch) = (&*self.flash, Window::at(start));
        let (origin, (device, offset)) = (flash.segments.origin(start), flash.locate(start));
        let extents: Vec<_> = records.iter().map(|&record| batch.append(origin, record)).collect();
        batch.pages.pad_to_page();
        let operation = if stream == Stream::Rewrites { Operation::Rewrite } else { Operation::Write };
        let mut call = self.begin_call(operation, start);
        device.write(offset, &batch.pages).inspect_err(|error| {
            flash.counters.count(Fault::Write);
            device
                .warn(format_args!("a write failed, so values may be evicted from memory instead: {error}"));
        })?;
        call.is_failed_write = false;
        flash.counters.written_bytes.inc_by(batch.pages.len() as u64);
        flash.counters.written_items.inc_by(extents.len() as u64);
        Ok(extents)
    }

    /// Runs a background read at `address`, where others can see how long it takes.
    pub fn timed_read<T>(&self, address: u64, read: impl FnOnce() -> T) -> T {
        let _call = self.begin_call(Operation::Read, address);
        read()
    }

    fn begin_call(&self, operation: Operation, address: u64) -> CallInFlight<'_> {
        let (file, mut state) = (self.flash.segments.locate(address).0, self.lock());
        let call = Call { operation, started: time::now() };
        state.files[file].begin(call);
        CallInFlight { log: self, file, call, is_failed_write: operation != Operation::Read }
    }
}

/// Keeps a reservation's segment from being reclaimed, until it is dropped.
struct Pin<'a> {
    log: &'a Log,
    reservation: Reservation,
    is_written: bool,
}

impl Drop for Pin<'_> {
    fn drop(&mut self) {
        let mut state = self.log.lock();
        state.space.release(&self.reservation, self.is_written);
        if state.should_begin_reclaim() {
            drop(state);
            self.log.reclaimer_wakeups.iter().for_each(|wakeup| wakeup.wake());
        }
    }
}

struct CallInFlight<'a> {
    log: &'a Log,
    file: usize,
    call: Call,
    is_failed_write: bool,
}

impl Drop for CallInFlight<'_> {
    fn drop(&mut self) {
        self.log.lock().files[self.file].end(self.call, self.is_failed_write, time::now());
    }
}
