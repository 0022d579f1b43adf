//! A client that pipelines random commands, splits them anywhere, stalls, hangs up, and checks every reply.

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;
use std::time::Duration;

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::model::{Command, Deletion, Hit, KeyModel, Outcome, Reply, Window};
use super::socket::Pipe;
use super::traffic::{Traffic, owner};
use super::wire::Exchange;
use super::world::{Actor, World};
use crate::family::KeyPatterns;
use crate::server::ConnectionEvent;
use crate::store::flash::{IO_TIMEOUT, MAX_WRITE_WAIT};
use crate::store::{MAX_INLINE_VALUE, Mode};
use crate::time::simulated::elapsed;

/// A client that reads and writes gets a byte through this often. Several hangs of the device may follow each other.
const MAX_SILENCE: Duration = IO_TIMEOUT.saturating_mul(5);

/// What all clients know.
#[derive(Default)]
pub struct History {
    pub keys: BTreeMap<String, KeyModel>,
    /// The hits on other clients' keys, with the hash of their values. Their owners may not know yet what they wrote.
    foreign_hits: Vec<(String, u64, Window)>,
    pub deletions: Vec<(KeyPatterns, Deletion)>,
    /// The server has counted a loss, so a miss proves nothing.
    pub may_lose: bool,
    /// A read may also miss an item that is still there, on a source that is slow.
    pub may_hide: bool,
    /// Connections that the server closed, and writes that it refused.
    pub shed: u64,
    pub hits: u64,
    /// Of every byte received, and when.
    pub digest: u64,
}

impl History {
    /// No request may be outstanding.
    pub fn check_foreign_hits(&mut self) {
        for (key, hash, window) in self.foreign_hits.drain(..) {
            assert!(
                self.keys.get(&key).is_some_and(|model| model.had(hash, &window)),
                "{key} was wrong or old in {window:?}"
            );
        }
    }
}

pub struct Client {
    traffic: Traffic,
    history: Rc<RefCell<History>>,
    pipe: Option<Rc<RefCell<Pipe>>>,
    /// Each with the time at which it was made.
    outstanding: VecDeque<(Exchange, Duration)>,
    unsent: VecDeque<u8>,
    received: Vec<u8>,
    /// When it last moved a byte, or ended a stall.
    last_progress: Duration,
    next_request: Duration,
    has_hung_up: bool,
    /// It neither reads nor writes until then.
    pub stalled_until: Duration,
    /// It starts no requests.
    pub is_paused: bool,
}

impl Client {
    pub fn new(traffic: Traffic, history: Rc<RefCell<History>>) -> Self {
        let (pipe, outstanding, unsent, received, has_hung_up, is_paused) = Default::default();
        let [last_progress, next_request, stalled_until] = [Duration::ZERO; 3];
        Self {
            traffic,
            history,
            pipe,
            outstanding,
            unsent,
            received,
            last_progress,
            next_request,
            has_hung_up,
            stalled_until,
            is_paused,
        }
    }

    pub fn is_idle(&self) -> bool {
        self.outstanding.is_empty()
    }

    pub fn is_closed(&self) -> bool {
        self.pipe.as_ref().is_some_and(|pipe| pipe.borrow().is_closed)
    }

    pub fn hang_up(&mut self) {
        if let Some(pipe) = &self.pipe {
            pipe.borrow_mut().reset();
            (self.has_hung_up, self.last_progress) = (true, elapsed());
        }
    }

    /// The server has closed the connection, so none of its requests can run any more.
    pub fn disconnect(&mut self) {
        for (exchange, sent) in std::mem::take(&mut self.outstanding) {
            let may_be_refused =
                matches!(&exchange.command, Command::Store { value, .. } if value.0.len() > MAX_INLINE_VALUE);
            self.record(&exchange, exchange.keys.iter().map(|_| Outcome::Unknown).collect(), sent);
            if may_be_refused {
                self.record(&Exchange { command: Command::Delete, ..exchange }, vec![Outcome::Unknown], sent);
            }
        }
        (self.pipe, self.unsent, self.received, self.has_hung_up) = Default::default();
    }

    fn record(&self, exchange: &Exchange, outcomes: Vec<Outcome>, sent: Duration) {
        let (history, window) = (&mut *self.history.borrow_mut(), sent..=elapsed());
        for (key, outcome) in exchange.keys.iter().zip(outcomes) {
            history.hits += u64::from(matches!(outcome, Outcome::Replied(Reply::Hit(_), _)));
            history.shed += u64::from(matches!(outcome, Outcome::Replied(Reply::Refused, _)));
            let is_plain_read = matches!(exchange.command, Command::Get { touch: None, vivify: None, .. });
            if history.may_hide && is_plain_read && matches!(outcome, Outcome::Replied(Reply::NotFound, _)) {
                continue;
            }
            if owner(key) == self.traffic.client {
                let deletions =
                    history.deletions.iter().filter(|(pattern, _)| pattern.matches(key.as_bytes()));
                let deletions: Vec<_> = deletions.map(|(_, deletion)| deletion.clone()).collect();
                history.keys.entry(key.clone()).or_default().apply(
                    &exchange.command,
                    &outcome,
                    &window,
                    history.may_lose,
                    &deletions,
                );
            } else if let Outcome::Replied(Reply::Hit(Hit { value: Some(value), .. }), _) = outcome {
                history.foreign_hits.push((key.clone(), xxh3_64(&value.0), window.clone()));
            }
        }
    }

    fn start_requests(&mut self) {
        for _ in 0..[1, 1, 4, 30][fastrand::usize(..4)] {
            let exchange = self.traffic.next(|key| self.history.borrow().keys.get(key)?.seen_cas);
            self.unsent.extend(self.traffic.dialect.encode(&exchange));
            self.outstanding.push_back((exchange, elapsed()));
        }
        self.last_progress = elapsed();
    }

    fn check_replies(&mut self) {
        while let Some((responses, len)) = self.traffic.dialect.split(&self.received) {
            let (exchange, sent) = self.outstanding.pop_front().expect("a reply has a request");
            self.record(&exchange, self.traffic.dialect.decode(&exchange, responses), sent);
            self.received.drain(..len);
            self.next_request = elapsed() + Duration::from_micros(fastrand::u64(..30_000));
        }
    }

    /// A small `set` waits for nothing but memory.
    fn deadline(&self) -> Duration {
        let is_small_set = |command: &Command| matches!(command, Command::Store { mode: Mode::Set, value, .. } if value.0.len() <= MAX_INLINE_VALUE);
        let waits_for_room = !self.has_hung_up
            && self.outstanding.front().is_some_and(|(first, _)| is_small_set(&first.command));
        self.last_progress.max(self.stalled_until)
            + if waits_for_room { MAX_WRITE_WAIT + MAX_WRITE_WAIT / 10 } else { MAX_SILENCE }
    }
}

impl Actor for Client {
    fn due(&self) -> Duration {
        let can_move = |pipe: &Pipe| {
            !self.has_hung_up && (pipe.has_replies() || (pipe.room() > 0 && !self.unsent.is_empty()))
        };
        let has_work =
            self.pipe.as_ref().is_some_and(|pipe| pipe.borrow().is_closed || can_move(&pipe.borrow()));
        self.stalled_until.max(match self.is_idle() && !self.has_hung_up {
            _ if has_work => Duration::ZERO,
            false => self.deadline(),
            true if self.is_paused => Duration::MAX,
            true => self.next_request,
        })
    }

    fn step(&mut self, world: &World) {
        let (store, mut history) = (&world.server.store, self.history.borrow_mut());
        history.may_lose = history.may_lose || store.shard_resets() > 0 || store.usage().removals.evicted > 0;
        let pipe = Rc::clone(
            self.pipe.get_or_insert_with(|| world.connect([1500, 16 << 10, 200 << 10][fastrand::usize(..3)])),
        );
        let (mut pipe, piece) =
            (pipe.borrow_mut(), || fastrand::usize(1..[30, 3000, 1 << 20, 1 << 20][fastrand::usize(..4)]));
        if pipe.is_closed {
            history.shed += u64::from(!self.has_hung_up);
            drop(history);
            return self.disconnect();
        }
        let (unsent, start) = (self.unsent.as_slices().0, self.received.len());
        let sent = pipe.write(&unsent[..unsent.len().min(piece())]);
        self.unsent.drain(..sent);
        if sent + pipe.read(piece(), &mut self.received) > 0 {
            self.last_progress = elapsed();
        }
        history.digest =
            xxh3_64_with_seed(&self.received[start..], history.digest ^ elapsed().as_nanos() as u64);
        drop(history);
        self.check_replies();
        if !self.is_idle() || self.has_hung_up {
            assert!(
                elapsed() < self.deadline(),
                "no reply to {:?}",
                self.outstanding.front().map(|(first, _)| &first.command)
            );
        } else if !self.is_paused && self.next_request <= elapsed() {
            self.start_requests();
        }
    }
}

/// Panics unless the buffer budget accounts for every connection that was closed and every write that was refused.
pub fn check_shed(history: &mut History, world: &World) {
    let counted = world.server.connections.events()[ConnectionEvent::Shed as usize];
    assert!(
        std::mem::take(&mut history.shed) <= counted,
        "a connection was closed, or a write refused, for no cause"
    );
}
