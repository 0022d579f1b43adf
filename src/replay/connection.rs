//! One connection's requests. It has one batch in flight at a time.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::client::{Client, Reply};
use super::fills::PendingFills;
use super::{Item, Options, Report};
use crate::trace::Operation;

/// The most bytes pipelined after a get. The server may stop reading until its reply is consumed, so
/// these must fit in the socket buffers to avoid deadlock.
const MAX_BYTES_AFTER_GET: usize = 32 << 10;
/// The replies to a batch's fills must fit in the socket buffers too.
const MAX_DELAYED_FILLS_IN_BATCH: usize = 1024;
/// Shared evenly among the connections. One that has used its share sends no requests until a fill is due.
const MAX_PENDING_FILLS: usize = 1 << 18;

pub struct Connection {
    client: Client,
    pub queue: VecDeque<Item>,
    /// Sets for earlier misses. They are sent at the start of the next batch.
    fills: Vec<Item>,
    pending_fills: PendingFills,
    max_pending_fills: usize,
    batch: Vec<Item>,
    /// The keys that it reads.
    reads: foldhash::HashSet<u64>,
    /// The keys that the last batch found, if there are several connections.
    found: foldhash::HashSet<u64>,
    /// When the batch in flight was written.
    sent: Option<Instant>,
}

impl Connection {
    pub fn open(options: &Options) -> Result<Self> {
        let (queue, fills, batch, reads, found) = Default::default();
        Ok(Self {
            client: Client::connect(&options.server, options.timeout, options.max_value_size)?,
            queue,
            fills,
            pending_fills: PendingFills::default(),
            max_pending_fills: MAX_PENDING_FILLS.div_ceil(options.connections),
            batch,
            reads,
            found,
            sent: None,
        })
    }

    /// How many more requests could miss before there are too many pending fills.
    fn room(&self) -> usize {
        self.max_pending_fills - self.pending_fills.len()
    }

    /// When it next has something to send, as a time since `started`.
    pub fn next_due(&self, started: Instant) -> Option<Duration> {
        let request = self.queue.front().filter(|_| self.room() > 0).map(|next| next.due);
        let fill = self.pending_fills.next_due().map(|due| due - started);
        request.into_iter().chain(fill).min()
    }

    /// Sends the fills and the requests that are due at `now` after `started`. Returns whether there were any.
    pub fn send(&mut self, started: Instant, now: Duration, options: &Options) -> Result<bool> {
        let due_fills = std::iter::from_fn(|| self.pending_fills.pop_due(started + now));
        self.fills.extend(due_fills.take(MAX_DELAYED_FILLS_IN_BATCH));
        let mut bytes_after_get = None;
        self.reads.clear();
        while self.batch.len() < options.pipeline.min(self.room())
            && let Some(next) = self.queue.front().filter(|next| next.due <= now)
        {
            let bytes = bytes_after_get
                .or(next.request.operation.is_read().then_some(0))
                .map(|bytes| bytes + next.bytes_to_send());
            // A key that is being read waits for the next batch, after an instant fill. Otherwise one miss
            // would count twice.
            if self.reads.contains(&next.request.hash) || bytes > Some(MAX_BYTES_AFTER_GET) {
                break;
            }
            if next.request.operation != Operation::Read {
                self.found.remove(&next.request.hash);
            } else if !self.found.contains(&next.request.hash) {
                // A key that was just found may repeat, or the hottest key would set the pace of all connections.
                self.reads.insert(next.request.hash);
            }
            bytes_after_get = bytes;
            self.batch.extend(self.queue.pop_front());
        }
        if !(self.fills.is_empty() && self.batch.is_empty()) {
            self.sent = Some(Instant::now());
            self.client.send(self.fills.iter().chain(&self.batch))?;
        }
        Ok(self.sent.is_some())
    }

    /// Leaves a `pause` of the client's own out of the latencies in flight.
    pub fn discount(&mut self, pause: Duration) {
        self.sent = self.sent.map(|sent| sent + pause);
    }

    /// Reads the replies to the batch in flight, if there is one.
    pub fn receive(&mut self, report: &mut Report, options: &Options) -> Result<()> {
        let Some(sent) = self.sent.take() else { return Ok(()) };
        self.client.start_timeout();
        for fill in self.fills.drain(..) {
            let reply = self.client.receive(&fill)?;
            report.refused += u64::from(reply == Reply::Refused && fill.number >= options.warmup);
        }
        self.found.clear();
        let is_counted = self.batch.last().is_some_and(|last| last.number >= options.warmup);
        for mut item in self.batch.drain(..) {
            let reply = self.client.receive(&item)?;
            if item.number >= options.warmup {
                report.counts.count(&item.request, reply == Reply::Hit);
                report.refused += u64::from(reply == Reply::Refused);
                report.latency.record((self.client.last_read() - sent).as_nanos() as u64)?;
            }
            if reply == Reply::Hit && options.connections > 1 {
                self.found.insert(item.request.hash);
            } else if !item.request.operation.is_read() {
                self.found.remove(&item.request.hash);
                // An older fill would undo this write.
                self.pending_fills.cancel(item.request.hash);
                self.fills.retain(|fill| fill.request.hash != item.request.hash);
            }
            if item.request.operation == Operation::Read && reply == Reply::Miss {
                item.request.operation = Operation::Set;
                match item.fill_delay {
                    Some(cost) => self.pending_fills.push(self.client.last_read() + cost.duration(), item),
                    None => self.fills.push(item),
                }
            }
        }
        if is_counted {
            report.cover(sent, self.client.last_read());
        }
        Ok(())
    }
}
