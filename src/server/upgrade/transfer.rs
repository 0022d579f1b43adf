//! The items' part of an upgrade. The new process asks for those that its clients wait for, and gets some more each
//! time. One ordered connection carries both, so an item cannot overtake a delete of its key.

use std::io::{Read, Write};
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::frames::{self, Frame, Kind};
use crate::client::Channel;
use crate::memory::{awaits_prefault, release_idle_pages};
use crate::server::Server;
use crate::server::background::{ENDED_PAUSE, Supervisor, Task};
use crate::server::warm_up::SourceStatus;
use crate::store::Store;
use crate::store::snapshot::{Parcel, Receiver, Sender};
use crate::store::warm_up::{Action, Phase, Request, Source};
use crate::time;

const MAX_REQUEST_BYTES: usize = 32 << 10;
/// The requests beyond this many bytes of answers are made again.
const MAX_ANSWER_BYTES: usize = 1 << 20;
const MAX_IDLE_BYTES: usize = 4 << 20;
const PREFAULT_PAUSE: Duration = Duration::from_micros(100);

#[derive(Deserialize, Serialize)]
struct Answer {
    /// How many of the requests it has carried out.
    answered: usize,
    items_left: u64,
    /// A Unix time, from which the TTLs count.
    time: u64,
}

/// Runs in the old process, until the new one has had enough.
pub fn serve(store: &Store, channel: &mut (impl Read + Write)) -> Result<()> {
    let mut sender = Sender::new(store);
    while let Some(reply) = answer(store, &mut sender, &Frame::read(channel)?)? {
        channel.write_all(&reply)?;
        // One region each time, since the next request may be waiting.
        release_idle_pages(MAX_IDLE_BYTES);
    }
    Ok(())
}

/// `None` at the end. Each part of a request is a byte that is 1 if the item is wanted, and a key.
pub fn answer(store: &Store, sender: &mut Sender, request: &Frame) -> Result<Option<Vec<u8>>> {
    if request.is(Kind::Done) {
        return Ok(None);
    }
    let wants_more = !request.is(Kind::TakeOnly);
    request.parts::<0>(if wants_more { Kind::Take } else { Kind::TakeOnly })?;
    let (mut parcel, mut answered) = (Parcel::new(store), 0);
    for part in request.all_parts()? {
        let (&is_wanted, key) = part.split_first().context("a request is empty")?;
        if parcel.bytes.len() < MAX_ANSWER_BYTES {
            sender.take(store, key, is_wanted == 1, &mut parcel);
            answered += 1;
        }
    }
    let asked_for = std::mem::take(&mut parcel.bytes);
    if wants_more {
        sender.take_next(store, &mut parcel);
    }
    let head = serde_json::to_vec(&Answer { answered, items_left: sender.items_left, time: parcel.time })?;
    Ok(Some(frames::encode(Kind::Items, &[&head, &asked_for, &parcel.bytes])))
}

/// The task of the new process.
pub struct Transfer {
    /// `None` at the end, which frees the dictionaries that no item uses.
    connection: Option<(Box<dyn Channel>, Receiver)>,
    batch: Vec<Request>,
    started: Instant,
}

fn source(server: &Server) -> (&Source, &SourceStatus) {
    server.store.warm_up.predecessor().zip(server.warm_up.sources.last()).expect("this is an upgrade")
}

/// Returns whether this process has all that it will get.
pub fn await_end(server: &Server, timeout: Duration) -> bool {
    let started = Instant::now();
    while server.store.warm_up.is_upgrading() && started.elapsed() < timeout {
        std::thread::sleep(Duration::from_millis(10));
    }
    !server.store.warm_up.is_upgrading()
}

impl Transfer {
    pub fn supervisor(
        server: &Server,
        channel: Box<dyn Channel>,
        receiver: Receiver,
        items: u64,
    ) -> Supervisor {
        let (_, status) = source(server);
        status.is_copied.store(true, Relaxed);
        status.left.store(items, Relaxed);
        let task = Self { connection: Some((channel, receiver)), batch: Vec::new(), started: time::now() };
        Supervisor::new(server.health.add("upgrade", false)).with(task)
    }

    /// Returns whether more items are to come.
    fn exchange(&mut self, server: &Server, kind: Kind) -> Result<bool> {
        let (store, (source, status)) = (&server.store, source(server));
        let Some((channel, receiver)) =
            self.connection.as_mut().filter(|_| source.is_needed_at(store.clock.now()))
        else {
            return Ok(false);
        };
        let is_whole_queue = source.take(&mut self.batch, MAX_REQUEST_BYTES);
        let part =
            |request: &Request| [&[u8::from(request.action != Action::Delete)], &*request.key].concat();
        let parts: Vec<_> = self.batch.iter().map(part).collect();
        frames::write(channel, kind, &parts.iter().map(Vec::as_slice).collect::<Vec<_>>())?;
        let frame = Frame::read(channel)?;
        let [head, asked_for, more] = frame.parts(Kind::Items)?;
        let Answer { answered, items_left, time } = serde_json::from_slice(head)?;
        status.hits.fetch_add(receiver.receive(store, source, asked_for, time, true)?, Relaxed);
        let done = self.batch.drain(..answered.min(self.batch.len()));
        if let Some(last) = done.inspect(|request| source.record_deleted(store.key(&request.key))).last() {
            source.record_answers(last.number);
        }
        status.copied.fetch_add(receiver.receive(store, source, more, time, false)?, Relaxed);
        status.left.store(items_left, Relaxed);
        status.dropped.store(receiver.not_kept(), Relaxed);
        source.set_slow(source.is_slow() && !is_whole_queue);
        Ok(items_left > 0)
    }

    fn end(&mut self, server: &Server, outcome: Result<()>) {
        let (store, (source, status)) = (&server.store, source(server));
        let Some((mut channel, _)) = self.connection.take() else {
            return;
        };
        let was_needed = source.enter(Phase::Released);
        store.warm_up.end_if_unused();
        store.flash.iter().for_each(|flash| flash.record_all_stubs());
        match outcome {
            // A stop, or too many deletes, has ended it, and said so.
            _ if !was_needed => {}
            Ok(()) => {
                frames::write(&mut channel, Kind::Done, &[]).ok();
                let seconds = time::since(self.started).as_secs_f64();
                tracing::info!("upgrade: done in {seconds:.1} s: {}", status.progress());
            }
            Err(error) => {
                tracing::error!("upgrade: the old process has failed: {error:#}. {}", status.progress())
            }
        }
    }
}

impl Task for Transfer {
    fn step(&mut self, server: &Server) -> Duration {
        // Clients wait for this thread, so it must not be the one that waits for the system's memory.
        let kind = if awaits_prefault() { Kind::TakeOnly } else { Kind::Take };
        if kind == Kind::TakeOnly && self.batch.is_empty() && source(server).0.queued() == 0 {
            return PREFAULT_PAUSE;
        }
        match self.exchange(server, kind) {
            Ok(true) => return Duration::ZERO,
            outcome => self.end(server, outcome.map(drop)),
        }
        ENDED_PAUSE
    }

    fn recover(&mut self, server: &Server) {
        self.end(server, Err(anyhow::anyhow!("this one's thread has panicked")));
    }
}
