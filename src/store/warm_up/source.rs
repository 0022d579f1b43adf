//! What the workers share with the thread that talks to one source.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use std::task::Waker;

use foldhash::HashSet;
use parking_lot::Mutex;

use super::deleted::Deleted;
use crate::store::{Expiry, Key, Seconds, Wakeup};

/// The parts of the memory that the table of absent keys takes, and that the queue may.
const ABSENT_SHARE: usize = 256;
const QUEUE_SHARE: usize = 32;
const MIN_ABSENT_KEYS: usize = 1 << 10;
const MAX_ABSENT_KEYS: usize = 1 << 20;
const MIN_QUEUE_BYTES: usize = 1 << 20;

/// A source only moves down this list.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Phase {
    /// Absent items are fetched from it, and changed ones are deleted there.
    Reading,
    /// All has been copied. The deletes go on, so that a rollback stays safe.
    Copied,
    /// This server has been flushed, and the source has yet to be.
    Flushing,
    /// It has been switched off, or flushed.
    Released,
    /// It may hold old values.
    Abandoned,
}

impl Phase {
    pub const ALL: [Self; 5] = [Self::Reading, Self::Copied, Self::Flushing, Self::Released, Self::Abandoned];

    pub fn has_ended(self) -> bool {
        self >= Self::Released
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Action {
    /// For a client.
    Fetch,
    /// A fetch that evicts nothing.
    Copy,
    Delete,
    /// Makes sure that what was copied before the first client came is still current. It has no key.
    Verify,
}

pub struct Request {
    /// They count from one.
    pub number: u64,
    pub action: Action,
    pub key: Box<[u8]>,
}

impl Request {
    fn memory(&self) -> usize {
        2 * size_of::<Self>() + self.key.len()
    }

    fn delete_memory(&self) -> usize {
        if self.action == Action::Delete { self.memory() } else { 0 }
    }
}

#[derive(Default)]
struct Queue {
    requests: VecDeque<Request>,
    bytes: usize,
    /// Of the deletes alone. Only those gather without clients that wait.
    delete_bytes: usize,
    last_number: u64,
    /// The hashes of the keys that have changed here before their deletes were answered.
    changed: HashSet<u64>,
    /// The number of the last of those deletes, or a later one.
    changed_through: u64,
    wakers: Vec<Waker>,
}

impl Queue {
    fn push(&mut self, action: Action, key: &[u8]) {
        self.last_number += 1;
        let request = Request { number: self.last_number, action, key: key.into() };
        self.bytes += request.memory();
        self.delete_bytes += request.delete_memory();
        self.requests.push_back(request);
    }

    fn pop(&mut self) -> Option<Request> {
        let request = self.requests.pop_front()?;
        self.bytes -= request.memory();
        self.delete_bytes -= request.delete_memory();
        Some(request)
    }
}

pub struct Source {
    pub name: String,
    phase: AtomicU8,
    /// Nobody waits for it, since a wait has timed out.
    is_slow: AtomicBool,
    /// Items may have been copied while its clients had yet to move, so the first here must wait for a check.
    pub awaits_clients: AtomicBool,
    /// When the items of an upgrade's old process stop being valid.
    flush_at: Mutex<Expiry>,
    queue: Mutex<Queue>,
    max_queue_bytes: usize,
    /// The number of the last request that it has answered.
    answered: AtomicU64,
    /// The hashes of some keys that it does not hold, direct-mapped. It gains no keys, since its clients have moved.
    /// A miss may also be a failed read of its flash, and so spares no delete. Its hash is stored inverted.
    absent: Box<[AtomicU64]>,
    pub deleted: Deleted,
    pub wakeup: Arc<Wakeup>,
    /// Operations that went on without its answer.
    pub timeouts: AtomicU64,
}

impl Source {
    pub(super) fn new(name: String, memory: usize) -> Self {
        let absent_keys = (memory / ABSENT_SHARE / size_of::<u64>()).clamp(MIN_ABSENT_KEYS, MAX_ABSENT_KEYS);
        let (phase, is_slow, awaits_clients, queue, answered, deleted, wakeup, timeouts) = Default::default();
        Self {
            name,
            phase,
            is_slow,
            awaits_clients,
            flush_at: Expiry::NEVER.into(),
            queue,
            max_queue_bytes: MIN_QUEUE_BYTES.max(memory / QUEUE_SHARE),
            answered,
            absent: (0..absent_keys).map(|_| AtomicU64::new(0)).collect(),
            deleted,
            wakeup,
            timeouts,
        }
    }

    pub(super) fn memory(&self) -> usize {
        size_of_val(&*self.absent) + self.queue.lock().bytes
    }

    pub fn phase(&self) -> Phase {
        Phase::ALL[usize::from(self.phase.load(SeqCst))]
    }

    /// Returns whether it was in an earlier phase, and had not ended.
    pub fn enter(&self, phase: Phase) -> bool {
        let is_earlier = |old: u8| old < (phase as u8).min(Phase::Released as u8);
        let has_moved =
            self.phase.try_update(SeqCst, SeqCst, |old| is_earlier(old).then_some(phase as u8)).is_ok();
        if has_moved && phase >= Phase::Flushing {
            self.awaits_clients.store(false, SeqCst);
            let queue = &mut *self.queue.lock();
            (queue.requests, queue.bytes, queue.delete_bytes, queue.changed) = Default::default();
            queue.wakers.drain(..).for_each(Waker::wake);
        }
        self.wakeup.wake();
        has_moved
    }

    pub fn abandon(&self, cause: &str) {
        if self.enter(Phase::Abandoned) {
            tracing::error!(
                "warm-up: gave up on {}: {cause}. It may hold old values, so flush or restart it before any other use",
                self.name
            );
        }
    }

    /// Whether it may hold a value that has changed here.
    pub fn is_behind(&self) -> bool {
        self.answered.load(SeqCst) < self.queue.lock().changed_through
    }

    pub fn is_slow(&self) -> bool {
        self.is_slow.load(Relaxed)
    }

    /// Returns whether that is a change.
    pub fn set_slow(&self, is_slow: bool) -> bool {
        self.is_slow() != is_slow && self.is_slow.swap(is_slow, Relaxed) != is_slow
    }

    fn absent_entry(&self, key: Key) -> &AtomicU64 {
        &self.absent[key.hash as usize % self.absent.len()]
    }

    /// For one that has gained keys after all.
    pub fn forget_absent_keys(&self) {
        self.absent.iter().for_each(|entry| entry.store(0, SeqCst));
    }

    pub fn record_missing(&self, key: Key) {
        self.absent_entry(key).try_update(SeqCst, SeqCst, |old| (old != key.hash).then_some(!key.hash)).ok();
    }

    pub fn record_deleted(&self, key: Key) {
        self.absent_entry(key).store(key.hash, SeqCst);
    }

    /// Returns the number of the last request, if it has made any.
    pub(super) fn ask(&self, key: Key, fetches: bool, deletes: bool) -> Option<u64> {
        let known = self.absent_entry(key).load(SeqCst);
        let fetches = fetches
            && known != !key.hash
            && self.phase() == Phase::Reading
            && !self.is_slow()
            && !self.deleted.excludes(key.bytes);
        let actions = [fetches.then_some(Action::Fetch), deletes.then_some(Action::Delete)];
        let is_needed = (fetches || deletes) && known != key.hash;
        let requests = actions.into_iter().flatten().filter(|_| is_needed).map(|action| (action, key.bytes));
        let verify =
            (self.awaits_clients.load(SeqCst) && !self.is_slow()).then_some((Action::Verify, &[][..]));
        (is_needed || verify.is_some()).then(|| self.push(verify.into_iter().chain(requests)))?
    }

    /// Returns the number of the last request, or `None` if it takes no more.
    pub fn push<'k>(&self, requests: impl Iterator<Item = (Action, &'k [u8])>) -> Option<u64> {
        let mut queue = Some(self.queue.lock()).filter(|_| self.phase() < Phase::Flushing)?;
        requests.for_each(|(action, key)| queue.push(action, key));
        let (number, is_over) = (queue.last_number, queue.delete_bytes > self.max_queue_bytes);
        drop(queue);
        if is_over {
            self.abandon("too many deletes wait for it");
        }
        self.wakeup.wake();
        Some(number)
    }

    /// One that takes no more requests keeps nobody waiting.
    pub fn has_answered(&self, number: u64) -> bool {
        self.answered.load(SeqCst) >= number || self.phase() >= Phase::Flushing
    }

    /// For an operation that waits no longer. The delete for a change must have been asked for.
    pub(super) fn go_on_without(&self, key: Key, changes: bool) {
        self.timeouts.fetch_add(1, Relaxed);
        if self.set_slow(true) {
            tracing::warn!("warm-up: {} is slow, so requests go on without it", self.name);
        }
        if changes {
            self.overtake_fetches(key);
        }
    }

    pub(super) fn delete_later(&self, key: Key) {
        if self.ask(key, false, true).is_some() {
            self.overtake_fetches(key);
        }
    }

    fn overtake_fetches(&self, key: Key) {
        let queue = &mut *self.queue.lock();
        queue.changed.insert(key.hash);
        queue.changed_through = queue.last_number;
        self.record_deleted(key);
    }

    pub(super) fn has_changed(&self, key: Key) -> bool {
        self.queue.lock().changed.contains(&key.hash)
    }

    pub fn is_needed_at(&self, now: Seconds) -> bool {
        self.phase() < Phase::Flushing && !self.flush_at.lock().has_passed(now)
    }

    /// A later call replaces an earlier one, unless that has taken effect.
    pub(in crate::store) fn flush_at(&self, time: Expiry, now: Seconds) {
        let flush_at = &mut *self.flush_at.lock();
        *flush_at = if flush_at.has_passed(now) { *flush_at } else { time };
    }

    /// Moves the first requests to `batch`, until that has `max_bytes`. Returns whether those were all.
    pub fn take(&self, batch: &mut Vec<Request>, max_bytes: usize) -> bool {
        let (queue, mut bytes) = (&mut *self.queue.lock(), batch.iter().map(Request::memory).sum::<usize>());
        while bytes < max_bytes
            && let Some(request) = queue.pop()
        {
            bytes += request.memory();
            batch.push(request);
        }
        queue.requests.shrink_to(2 * queue.requests.len().max(256));
        queue.requests.is_empty()
    }

    pub(super) fn is_crowded(&self) -> bool {
        self.queue.lock().bytes > self.max_queue_bytes / 2
    }

    pub fn queued(&self) -> usize {
        self.queue.lock().requests.len()
    }

    pub(super) fn wake_at_answers(&self, waker: &Waker) {
        let wakers = &mut self.queue.lock().wakers;
        if self.phase() < Phase::Flushing && !wakers.iter().any(|known| known.will_wake(waker)) {
            wakers.push(waker.clone());
        }
    }

    pub fn record_answers(&self, last_number: u64) {
        self.answered.store(last_number, SeqCst);
        let mut queue = self.queue.lock();
        if queue.changed_through <= last_number && !queue.changed.is_empty() {
            queue.changed = HashSet::default();
        }
        let wakers = std::mem::take(&mut queue.wakers);
        drop(queue);
        wakers.into_iter().for_each(Waker::wake);
    }
}
