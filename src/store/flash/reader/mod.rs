//! One worker's reads from flash. None blocks it: they go through io_uring, or else a pool of threads.

mod pool;
#[cfg_attr(
    not(all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64"))),
    path = "no_uring.rs"
)]
mod uring;

use std::collections::{BTreeMap, VecDeque};
use std::os::fd::RawFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Waker;
use std::time::Instant;

use super::{Fault, Flash, IO_TIMEOUT, LoadedValue, Read, Ticket};
use pool::Mailbox;
pub(super) use pool::ThreadPool;
use uring::Ring;

/// For one worker.
const MAX_IN_FLIGHT: usize = 128;

/// A read's number, and its value unless it failed.
type Completion = (u64, Option<LoadedValue>);

struct InFlight<R> {
    requester: R,
    ticket: Ticket,
    started: Instant,
}

/// `R` tells who wants a value.
pub struct FlashReader<R> {
    flash: Arc<Flash>,
    ring: Option<Ring>,
    mailbox: Arc<Mailbox>,
    queued: VecDeque<(R, Ticket, Box<[u8]>)>,
    /// By number, and so by age.
    in_flight: BTreeMap<u64, InFlight<R>>,
    /// Reported as failed, but still with the device.
    overdue: BTreeMap<u64, Ticket>,
    next_number: u64,
    last_poll: Instant,
}

impl<R> FlashReader<R> {
    /// `waker` is called when a thread of the pool has finished a read.
    pub fn new(flash: Arc<Flash>, may_use_uring: bool, waker: Waker) -> Self {
        let ring = may_use_uring.then(|| {
            Ring::new(MAX_IN_FLIGHT)
                .inspect_err(|error| tracing::debug!("no io_uring for flash: {error}"))
                .ok()
        });
        let (queued, in_flight, overdue) = Default::default();
        Self {
            flash,
            ring: ring.flatten(),
            mailbox: Mailbox::new(waker),
            queued,
            in_flight,
            overdue,
            next_number: 0,
            last_poll: Instant::now(),
        }
    }

    /// It is readable when io_uring has finished a read.
    pub fn ring_fd(&self) -> Option<RawFd> {
        self.ring.as_ref().map(Ring::fd)
    }

    pub fn request(&mut self, requester: R, ticket: Ticket, key: Box<[u8]>) {
        self.queued.push_back((requester, ticket, key));
    }

    pub fn has_queued(&self) -> bool {
        !self.queued.is_empty()
    }

    pub fn has_in_flight(&self) -> bool {
        !self.in_flight.is_empty()
    }

    /// Starts queued reads for as long as `has_room` grants their bytes, and passes on those that have ended.
    pub fn poll(
        &mut self,
        has_room: impl Fn(usize) -> bool,
        mut finish: impl FnMut(R, Ticket, Option<LoadedValue>),
    ) {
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
        let now = Instant::now();
        if now - std::mem::replace(&mut self.last_poll, now) > IO_TIMEOUT / 4 {
            // The whole process was stopped, which says nothing of the device.
            self.in_flight.values_mut().for_each(|read| read.started = now);
        }
        let mut completions = self.mailbox.take();
        if let Some(ring) = &mut self.ring {
            ring.poll(&mut completions);
        }
        for (number, value) in completions {
            if let Some(InFlight { requester, ticket, .. }) = self.in_flight.remove(&number) {
                finish(requester, ticket, value);
            } else if let Some(ticket) = self.overdue.remove(&number) {
                self.flash.locate(ticket.extent.address).0.overdue_reads.fetch_sub(1, Relaxed);
            }
        }
        while let Some(oldest) =
            self.in_flight.first_entry().filter(|oldest| now - oldest.get().started > IO_TIMEOUT)
        {
            let (number, InFlight { requester, ticket, .. }) = oldest.remove_entry();
            let (device, _) = self.flash.locate(ticket.extent.address);
            device.overdue_reads.fetch_add(1, Relaxed);
            device.warn("a read has stalled, so its values are misses until that returns");
            self.flash.counters.count(Fault::Timeout);
            self.overdue.insert(number, ticket);
            finish(requester, ticket, None);
        }
    }

    fn start(&mut self, requester: R, ticket: Ticket, key: Box<[u8]>) {
        let (number, read) = (self.next_number, Read::new(&self.flash, ticket, key));
        self.next_number += 1;
        self.in_flight.insert(number, InFlight { requester, ticket, started: Instant::now() });
        let refused = match &mut self.ring {
            Some(ring) => ring.start(number, read),
            None => Some(read),
        };
        if let Some(read) = refused {
            self.flash.locate(ticket.extent.address).0.pool.start(number, read, Arc::clone(&self.mailbox));
        }
    }
}
