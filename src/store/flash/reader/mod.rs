//! One worker's reads from flash: their queue, their limits and their timeout.

mod engine;
mod pool;
#[cfg_attr(
    not(all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64"))),
    path = "no_uring.rs"
)]
mod uring;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use prometheus::local::{LocalHistogram, LocalIntCounter};

use super::{Fault, Flash, IO_TIMEOUT, LoadedValue, Read, Ticket};
use crate::time;
pub use engine::SystemEngine;
pub use pool::ThreadPool;

/// For one worker.
const MAX_IN_FLIGHT: usize = 128;

/// A read's number, and its value unless it failed.
pub type Completion = (u64, Option<LoadedValue>);

/// Other threads do not wake this one when they free buffers.
const RETRY_INTERVAL: Duration = Duration::from_millis(1);

/// How often reads in flight are checked for a stall.
const STALL_CHECK_INTERVAL: Duration = Duration::from_millis(100);

/// Neither call blocks. It wakes its worker when a read has ended.
pub trait IoEngine {
    fn start(&mut self, number: u64, read: Read);
    /// The reads that have ended since the last call.
    fn poll(&mut self) -> Vec<Completion>;
}

struct InFlight<R> {
    requester: R,
    ticket: Ticket,
    started: Instant,
}

/// `R` tells who wants a value.
pub struct FlashReader<R> {
    flash: Arc<Flash>,
    engine: Box<dyn IoEngine>,
    queued: VecDeque<(R, Ticket, Box<[u8]>)>,
    /// By number, and so by age.
    in_flight: BTreeMap<u64, InFlight<R>>,
    /// Reported as failed, but still with the device.
    overdue: BTreeMap<u64, (Ticket, Instant)>,
    next_number: u64,
    last_poll: Instant,
    /// All workers share the counters, so these are added once for each poll.
    read_seconds: LocalHistogram,
    read_bytes: LocalIntCounter,
}

impl<R> FlashReader<R> {
    pub fn new(flash: Arc<Flash>, engine: Box<dyn IoEngine>) -> Self {
        let (queued, in_flight, overdue) = Default::default();
        let (read_seconds, read_bytes) =
            (flash.counters.read_seconds.local(), flash.counters.read_bytes.local());
        let last_poll = time::now();
        Self {
            flash,
            engine,
            queued,
            in_flight,
            overdue,
            next_number: 0,
            last_poll,
            read_seconds,
            read_bytes,
        }
    }

    pub fn request(&mut self, requester: R, ticket: Ticket, key: Box<[u8]>) {
        self.queued.push_back((requester, ticket, key));
    }

    /// How soon to poll again, if no read ends before.
    pub fn timeout(&self) -> Option<Duration> {
        let retry = (!self.queued.is_empty()).then_some(RETRY_INTERVAL);
        retry.or((!self.in_flight.is_empty()).then_some(STALL_CHECK_INTERVAL))
    }

    /// Starts queued reads for as long as `has_room` grants their bytes, and passes on those that have ended.
    pub fn poll(
        &mut self,
        has_room: impl Fn(usize) -> bool,
        mut finish: impl FnMut(R, Ticket, Option<LoadedValue>),
    ) {
        if self.queued.is_empty() && self.in_flight.is_empty() && self.overdue.is_empty() {
            return;
        }
        while let Some((_, ticket, _)) = self.queued.front() {
            let is_stalled = self.flash.locate(ticket.extent.address).0.has_overdue_reads();
            // A worker's first read always starts, so that none starves.
            let may_start = self.in_flight.is_empty()
                || (self.in_flight.len() < MAX_IN_FLIGHT && has_room(ticket.buffer_len()));
            match self.queued.pop_front_if(|_| is_stalled || may_start) {
                Some((requester, ticket, _)) if is_stalled => finish(requester, ticket, None),
                Some((requester, ticket, key)) => self.start(requester, ticket, key),
                None => break,
            }
        }
        let now = time::now();
        if now - std::mem::replace(&mut self.last_poll, now) > IO_TIMEOUT / 4 {
            // The whole process was stopped, which says nothing of the device.
            self.in_flight.values_mut().for_each(|read| read.started = now);
        }
        self.finish_completed(&mut finish);
        while let Some(oldest) =
            self.in_flight.first_entry().filter(|oldest| now - oldest.get().started > IO_TIMEOUT)
        {
            let (number, InFlight { requester, ticket, started }) = oldest.remove_entry();
            let (device, _) = self.flash.locate(ticket.extent.address);
            device.overdue_reads.fetch_add(1, Relaxed);
            device.warn("a read has stalled, so its values are misses until that returns");
            self.flash.counters.count(Fault::Timeout);
            self.overdue.insert(number, (ticket, started));
            finish(requester, ticket, None);
        }
    }

    fn finish_completed(&mut self, mut finish: impl FnMut(R, Ticket, Option<LoadedValue>)) {
        let (completions, now) = (self.engine.poll(), time::now());
        for (number, value) in completions {
            let is_read = value.is_some();
            let (ticket, started) = if let Some(read) = self.in_flight.remove(&number) {
                finish(read.requester, read.ticket, value);
                (read.ticket, read.started)
            } else if let Some((ticket, started)) = self.overdue.remove(&number) {
                self.flash.locate(ticket.extent.address).0.overdue_reads.fetch_sub(1, Relaxed);
                (ticket, started)
            } else {
                continue;
            };
            self.read_seconds.observe((now - started).as_secs_f64());
            self.read_bytes.inc_by(if is_read { ticket.extent.len() } else { 0 });
        }
        self.read_seconds.flush();
        self.read_bytes.flush();
    }

    fn start(&mut self, requester: R, ticket: Ticket, key: Box<[u8]>) {
        let (number, read) = (self.next_number, Read::new(&self.flash, ticket, key));
        self.next_number += 1;
        self.in_flight.insert(number, InFlight { requester, ticket, started: time::now() });
        self.engine.start(number, read);
    }
}
