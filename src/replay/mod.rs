//! Replays a trace against a server, as look-aside clients.
//!
//! A key always goes to the same thread and connection, so its requests keep their order.

mod client;
mod connection;
mod fills;
mod items;
mod memtier;
pub mod records;
mod report;
mod worker;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{SyncSender, sync_channel};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use indicatif::ProgressBar;

use items::Item;
pub use items::{Items, Pace};
pub use memtier::export;
pub use report::Report;
use worker::Worker;

/// Requests are handed to the threads this many at a time, for each of them.
const CHUNK: usize = 512;
const CHUNKS_AHEAD: usize = 8;

pub struct Options {
    pub server: String,
    pub pipeline: usize,
    pub connections: usize,
    /// At most as many as connections.
    pub threads: usize,
    pub timeout: Duration,
    /// Requests that are played but not counted.
    pub warmup: u64,
    /// A larger value is not sent.
    pub max_value_size: u32,
    /// Whether to measure how far requests fall behind their due times.
    pub measures_lag: bool,
}

impl Options {
    /// Connection `n` belongs to thread `n % threads`.
    fn connection_of(&self, item: &Item) -> usize {
        ((u128::from(item.request.hash) * self.connections as u128) >> 64) as usize
    }
}

pub fn run(items: Items, options: &Options, progress: &ProgressBar) -> Result<Report> {
    let connect =
        |thread| Worker::connect(options, thread).with_context(|| format!("server {}", options.server));
    let mut workers = (0..options.threads).map(connect).collect::<Result<Vec<_>>>()?;
    let mut played = 0;
    let items = items.inspect(|_| {
        played += 1;
        if played % 4096 == 0 {
            progress.set_position(played);
        }
    });
    let report = match &mut workers[..] {
        [only] => only.run(items, Instant::now(), &AtomicBool::new(false)),
        _ => run_in_threads(items, workers, options),
    }?;
    ensure!(played > options.warmup, "--warmup leaves none of the {played} requests");
    Ok(report)
}

/// This thread reads the trace.
fn run_in_threads(
    items: impl Iterator<Item = Result<Item>>,
    workers: Vec<Worker>,
    options: &Options,
) -> Result<Report> {
    let (started, has_failed) = (Instant::now(), &AtomicBool::new(false));
    std::thread::scope(|scope| {
        let (mut senders, mut threads) = (Vec::new(), Vec::new());
        for mut worker in workers {
            let (sender, chunks) = sync_channel::<Vec<Item>>(CHUNKS_AHEAD);
            senders.push(sender);
            let run = move || {
                worker
                    .run(chunks.into_iter().flatten().map(Ok), started, has_failed)
                    .inspect_err(|_| has_failed.store(true, Relaxed))
            };
            threads
                .push(std::thread::Builder::new().spawn_scoped(scope, run).context("cannot start a thread")?);
        }
        let read = dispatch(items, senders, options).inspect_err(|_| has_failed.store(true, Relaxed));
        let mut total = Report::new()?;
        for thread in threads {
            total.add(&thread.join().map_err(|_| anyhow!("a thread panicked"))??)?;
        }
        read.map(|()| total)
    })
}

/// Stops early if a thread has ended, which then has an error to report.
fn dispatch(
    mut items: impl Iterator<Item = Result<Item>>,
    senders: Vec<SyncSender<Vec<Item>>>,
    options: &Options,
) -> Result<()> {
    loop {
        let mut chunks: Vec<Vec<Item>> = senders.iter().map(|_| Vec::with_capacity(CHUNK)).collect();
        for item in items.by_ref().take(CHUNK * senders.len()) {
            let item = item?;
            chunks[options.connection_of(&item) % senders.len()].push(item);
        }
        if chunks.iter().all(Vec::is_empty)
            || senders.iter().zip(chunks).any(|(sender, chunk)| sender.send(chunk).is_err())
        {
            return Ok(());
        }
    }
}
