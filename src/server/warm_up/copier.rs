//! Copies the items that no client asks for, at a bounded rate.
//!
//! It goes from the least recently used to the most, so that they keep their order here, and the first make room for
//! the last.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::{Duration, Instant};

use anyhow::Result;

use super::key_list::{Chunk, KeyList, Rank, Selection};
use super::status::SourceStatus;
use crate::client::{Client, Dial, Dump, Unusable};
use crate::memory::release_freed_heap;
use crate::server::Server;
use crate::server::background::{ENDED_PAUSE, Task};
use crate::store::warm_up::{Action, Phase, Source};
use crate::store::{self, Counters, Store, StoreHandle};
use crate::time;

/// The lists of keys take up to one part in this many of the memory.
pub const LIST_SHARE: usize = 8;
/// While it waits for the compressors, the copy is at most this many times slower than its rate.
const MAX_SLOWDOWN: u32 = 32;
const COMPRESSION_WAIT: Duration = Duration::from_millis(5);
/// For the rate, an item counts as at least this large.
const MIN_ITEM_BYTES: usize = 512;
pub(super) const RETRY_INTERVAL: Duration = Duration::from_secs(1);
pub(super) const WAIT_INTERVAL: Duration = Duration::from_millis(50);
pub(super) const POLL_INTERVAL: Duration = Duration::from_micros(200);
const LOG_INTERVAL: Duration = Duration::from_secs(10);
/// A few failures are usual, such as a busy crawler.
const FAILURES_TO_WARN: u32 = 5;

enum Stage {
    /// For the source's writes to stop.
    Waiting,
    Listing(Dump, Selection),
    /// With the number of the last request for the first chunk, once that is made.
    Copying(KeyList, Option<u64>),
    /// It may yet start over, until the first client comes.
    Complete,
    Ended,
}

pub struct Copier {
    number: usize,
    dial: Arc<dyn Dial>,
    stage: Stage,
    /// The last key of the lists that are done.
    copied_through: Option<Rank>,
    /// As the status counted them when this copy began.
    restarts: u64,
    failures: u32,
    /// At the full rate, and at the least.
    next_chunk: Range<Instant>,
    next_log: Instant,
}

impl Copier {
    pub fn new(server: &Server, number: usize, dial: Arc<dyn Dial>) -> Self {
        server.warm_up.sources[number].is_copied.store(true, Relaxed);
        // In an upgrade, the old process has said whether the clients have come.
        if server.store.warm_up.predecessor().is_none() {
            server.store.warm_up.sources[number].awaits_clients.store(true, SeqCst);
        }
        let (stage, now) = (Stage::Waiting, time::now());
        Self {
            number,
            dial,
            stage,
            copied_through: None,
            restarts: 0,
            failures: 0,
            next_chunk: now..now,
            next_log: now + LOG_INTERVAL,
        }
    }

    fn work(&mut self, server: &Server, source: &Source, status: &SourceStatus) -> Result<Duration> {
        match &mut self.stage {
            Stage::Waiting | Stage::Copying(..) if source.is_slow() || !status.is_quiet() => {
                Ok(WAIT_INTERVAL)
            }
            Stage::Waiting => self.start_listing(server),
            Stage::Listing(dump, selection) => {
                if dump.read_some(|row| selection.add(row))? {
                    let selection = std::mem::replace(selection, Selection::new(None, 0));
                    status.left.store(selection.count, Relaxed);
                    if self.copied_through.is_none() {
                        tracing::info!("warm-up: copying {} items from {}", selection.count, source.name);
                    }
                    self.stage = Stage::Copying(selection.finish(), None);
                    release_freed_heap();
                }
                Ok(Duration::ZERO)
            }
            Stage::Copying(list, _) if list.chunks.is_empty() => {
                self.copied_through = list.continues_after;
                if self.copied_through.is_some() {
                    return self.start_listing(server);
                }
                self.stage = Stage::Complete;
                status.is_complete.store(true, Relaxed);
                tracing::info!("warm-up: {} can be switched off: {}", source.name, status.progress());
                Ok(Duration::ZERO)
            }
            Stage::Complete if server.store.warm_up.awaits_clients() => Ok(WAIT_INTERVAL),
            Stage::Complete => {
                // The check that the first client waited for may have dropped the copy.
                if self.restarts == server.warm_up.restarts.load(SeqCst) {
                    source.enter(Phase::Copied);
                }
                Ok(Duration::ZERO)
            }
            Stage::Copying(..) => Ok(self.copy_chunk(server, source, status)),
            Stage::Ended => Ok(ENDED_PAUSE),
        }
    }

    fn start_listing(&mut self, server: &Server) -> Result<Duration> {
        let dump = start_dump(server, &*self.dial)?;
        let selection = Selection::new(self.copied_through, max_list_memory(server));
        self.stage = Stage::Listing(dump, selection);
        Ok(Duration::ZERO)
    }

    fn copy_chunk(&mut self, server: &Server, source: &Source, status: &SourceStatus) -> Duration {
        let (store, now) = (&server.store, time::now());
        let Stage::Copying(list, asked) = &mut self.stage else { return Duration::ZERO };
        let Some(chunk) = list.chunks.front() else { return Duration::ZERO };
        if self.next_log <= now {
            tracing::info!("warm-up from {}: {}", source.name, status.progress());
            self.next_log = now + LOG_INTERVAL;
        }
        match *asked {
            Some(last) if !source.has_answered(last) => return POLL_INTERVAL,
            Some(_) => {}
            _ if now < self.next_chunk.start => return self.next_chunk.start - now,
            _ if now < self.next_chunk.end && depends_on_compression(store, chunk, status) => {
                return COMPRESSION_WAIT;
            }
            _ if store.must_wait_for_room() => return POLL_INTERVAL,
            _ => {
                let (counters, mut state) = (Counters::default(), store::Client::default());
                let mut handle = StoreHandle::new(store, &counters, &mut state, store.clock.now());
                let keys: Vec<_> = chunk.keys().filter(|key| !handle.is_present(store.key(key))).collect();
                drop(handle);
                let bytes = chunk.bytes.max(chunk.count * MIN_ITEM_BYTES) * keys.len() / chunk.count;
                let interval = Duration::from_secs_f64(bytes as f64 / server.config.flags.warm_rate as f64);
                self.next_chunk = now + interval..now + interval * MAX_SLOWDOWN;
                if !keys.is_empty() {
                    *asked = source.push(keys.iter().map(|&key| (Action::Copy, key)));
                    return POLL_INTERVAL;
                }
            }
        }
        status.left.fetch_sub(chunk.count as u64, Relaxed);
        (list.memory, *asked) = (list.memory - chunk.memory(), None);
        list.chunks.pop_front();
        Duration::ZERO
    }
}

/// Whether the compressors are behind, and the items that are left would not fit as they are.
fn depends_on_compression(store: &Store, next: &Chunk, status: &SourceStatus) -> bool {
    let left = status.left.load(Relaxed).saturating_mul((next.bytes / next.count) as u64);
    left > store.free_memory() as u64 && store.is_compression_hurried()
}

pub(super) fn start_dump(server: &Server, dial: &dyn Dial) -> Result<Dump> {
    Dump::start(Client::connect(dial, &server.secrets.for_sources.load())?)
}

pub(super) fn max_list_memory(server: &Server) -> usize {
    server.store.memory_limit() / LIST_SHARE / server.store.warm_up.sources.len()
}

impl Task for Copier {
    fn step(&mut self, server: &Server) -> Duration {
        let (source, status) =
            (&server.store.warm_up.sources[self.number], &server.warm_up.sources[self.number]);
        let restarts = server.warm_up.restarts.load(SeqCst);
        match self.stage {
            Stage::Listing(..) | Stage::Ended => {}
            _ if source.phase() > Phase::Reading => self.stage = Stage::Ended,
            _ if restarts != self.restarts => {
                (self.stage, self.copied_through, self.restarts) = (Stage::Waiting, None, restarts);
                status.is_complete.store(false, Relaxed);
            }
            _ => {}
        }
        let pause = self.work(server, source, status).unwrap_or_else(|error| {
            if error.is::<Unusable>() && matches!(self.stage, Stage::Listing(..)) {
                tracing::warn!("warm-up: {} lists no keys, so it is only read through: {error}", source.name);
                status.is_copied.store(false, Relaxed);
                self.stage = Stage::Ended;
            } else {
                self.failures += 1;
                if self.failures == FAILURES_TO_WARN {
                    tracing::warn!("warm-up: cannot list the keys of {} so far: {error:#}", source.name);
                }
                self.stage = Stage::Waiting;
            }
            RETRY_INTERVAL
        });
        // Memory that is given back between two lists would be taken again by evicting.
        let memory = match &self.stage {
            Stage::Listing(_, selection) if self.copied_through.is_none() => selection.memory,
            Stage::Copying(list, _) if list.continues_after.is_none() => list.memory,
            Stage::Waiting if self.copied_through.is_none() => 0,
            Stage::Waiting | Stage::Listing(..) | Stage::Copying(..) => max_list_memory(server),
            Stage::Complete | Stage::Ended => 0,
        };
        status.copier_memory.store(memory, Relaxed);
        pause
    }

    fn recover(&mut self, _: &Server) {
        self.stage = Stage::Waiting;
    }
}
