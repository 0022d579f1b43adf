//! Replays a trace against a server, as a look-aside client.

mod client;
mod items;
mod memtier;
pub mod records;

use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use hdrhistogram::Histogram;
use indicatif::ProgressBar;

use crate::trace::{HitCounts, Operation};
use client::{Client, Reply};
use items::Item;

pub use items::Items;
pub use memtier::export;

/// The most bytes pipelined after a get. The server may stop reading until its reply is consumed, so
/// these must fit in the socket buffers to avoid deadlock.
const MAX_BYTES_AFTER_GET: usize = 32 << 10;

pub struct Options {
    pub server: String,
    pub pipeline: usize,
    /// The limit on requests per second.
    pub rate: Option<u32>,
    pub timeout: Duration,
    /// Requests that are played but not counted.
    pub warmup: u64,
    /// A larger value is not sent.
    pub max_value_size: u32,
}

pub struct Report {
    pub counts: HitCounts,
    /// Values that were too large to send, or that the server would not store.
    pub refused: u64,
    pub elapsed: Duration,
    /// From the write of a request's batch to its reply, in nanoseconds.
    pub latency: Histogram<u64>,
}

struct Session<'a> {
    options: &'a Options,
    client: Client,
    /// Sets for the last batch's misses. They are sent at the start of the next batch.
    fills: Vec<Item>,
    batch: Vec<Item>,
    bytes_after_get: Option<usize>,
    played: u64,
    /// When the next batch is due, at a fixed rate.
    due: Instant,
    started: Instant,
    report: Report,
}

pub fn run(items: Items, options: &Options, progress: &ProgressBar) -> anyhow::Result<Report> {
    let server = || format!("server {}", options.server);
    let latency = Histogram::new(3)?;
    let mut session = Session {
        options,
        client: Client::connect(&options.server, options.timeout, options.max_value_size)
            .with_context(server)?,
        fills: Vec::new(),
        batch: Vec::new(),
        bytes_after_get: None,
        played: 0,
        due: Instant::now(),
        started: Instant::now(),
        report: Report { counts: HitCounts::default(), refused: 0, elapsed: Duration::ZERO, latency },
    };
    for item in items {
        let item = item?;
        if !session.has_room_for(&item) {
            session.exchange().with_context(server)?;
            progress.set_position(session.played);
        }
        session.add(item);
    }
    while !(session.batch.is_empty() && session.fills.is_empty()) {
        session.exchange().with_context(server)?;
    }
    ensure!(session.played > options.warmup, "--warmup leaves none of the {} requests", session.played);
    Ok(Report { elapsed: session.started.elapsed(), ..session.report })
}

impl Session<'_> {
    /// A key already being read in this batch waits for the next, after its fill. Otherwise one miss
    /// would count twice.
    fn has_room_for(&self, item: &Item) -> bool {
        let is_read_now =
            |sent: &Item| sent.request.hash == item.request.hash && sent.request.operation == Operation::Read;
        self.batch.len() < self.options.pipeline
            && self.bytes_after_get.is_none_or(|bytes| bytes + item.bytes_to_send() <= MAX_BYTES_AFTER_GET)
            && !self.batch.iter().any(is_read_now)
    }

    fn add(&mut self, item: Item) {
        if self.bytes_after_get.is_some() || item.request.operation.is_read() {
            *self.bytes_after_get.get_or_insert(0) += item.bytes_to_send();
        }
        self.batch.push(item);
    }

    fn exchange(&mut self) -> anyhow::Result<()> {
        if let Some(rate) = self.options.rate {
            std::thread::sleep(self.due.saturating_duration_since(Instant::now()));
            self.due += Duration::from_secs(self.batch.len() as u64) / rate;
        }
        let sent = Instant::now();
        self.client.send(self.fills.iter().chain(&self.batch))?;
        for fill in self.fills.drain(..) {
            let reply = self.client.receive(&fill)?;
            self.report.refused += u64::from(reply == Reply::Refused && self.played > self.options.warmup);
        }
        self.bytes_after_get = None;
        for mut item in self.batch.drain(..) {
            let reply = self.client.receive(&item)?;
            self.played += 1;
            if self.played <= self.options.warmup {
                self.started = Instant::now();
            } else {
                self.report.counts.count(&item.request, reply == Reply::Hit);
                self.report.refused += u64::from(reply == Reply::Refused);
                self.report.latency.record(sent.elapsed().as_nanos() as u64)?;
            }
            if item.request.operation == Operation::Read && reply == Reply::Miss {
                item.request.operation = Operation::Set;
                self.fills.push(item);
            }
        }
        Ok(())
    }
}
