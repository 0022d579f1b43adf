//! A worker serves its ready connections in rounds: all read, then all are answered, then all write.
//!
//! So the store can look ahead from one connection's requests into the next one's, and the kernel's
//! code and ours do not push each other out of the processor's caches at every request.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::task::Waker;
use std::time::{Duration, Instant};

use arrayvec::ArrayVec;
use mio::{Events, Poll, Token};

use super::Server;
use super::buffers::{Intake, Spares};
use super::connection::Connection;
use super::inbox::Inbox;
use super::ring::Ring;
use super::roster::Roster;
use crate::memory::release_freed_heap;
use crate::store::Lookahead;

/// The most connections in one round.
const ROUND: usize = 32;

type Round = ArrayVec<Token, ROUND>;

pub struct Worker {
    server: Arc<Server>,
    poll: Poll,
    pub inbox: Arc<Inbox>,
    /// Rings the inbox's bell.
    waker: Waker,
    roster: Roster,
    intake: Intake,
    spares: Spares,
    lookahead: Lookahead,
    ring: Ring,
}

impl Worker {
    pub fn new(server: &Arc<Server>) -> io::Result<Self> {
        let poll = Poll::new()?;
        let inbox = Inbox::new(poll.registry())?;
        Ok(Self {
            server: Arc::clone(server),
            poll,
            waker: Arc::clone(&inbox).into(),
            inbox,
            roster: Roster::default(),
            intake: Intake::new(),
            spares: Spares::default(),
            lookahead: Lookahead::default(),
            ring: Ring::default(),
        })
    }

    /// Until the inbox is closed.
    pub fn run(mut self) {
        if !self.server.config.flags.no_io_uring {
            let ring = Ring::new(ROUND).inspect_err(|error| tracing::debug!("no io_uring: {error}"));
            self.ring = ring.unwrap_or_default();
        }
        let mut events = Events::with_capacity(2 * ROUND);
        while !self.inbox.is_closed() {
            let next_deadline = self.roster.time_out(|| self.server.store.clock.now());
            match self
                .poll
                .poll(&mut events, if self.roster.ready() > 0 { Some(Duration::ZERO) } else { next_deadline })
            {
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                polled => polled.expect("a worker's own poll is valid"),
            }
            for event in &events {
                match event.token() {
                    Inbox::TOKEN => self
                        .inbox
                        .take()
                        .into_iter()
                        .for_each(|new| self.roster.add(new, self.poll.registry())),
                    _ => self.roster.note(event),
                }
            }
            self.make_way();
            let mut turns = self.roster.ready();
            while turns > 0 && !self.inbox.is_closed() {
                turns -= self.serve_round(turns);
                self.make_way();
            }
        }
    }

    /// Nobody takes more memory until all who must give theirs up have done so.
    #[inline]
    fn make_way(&mut self) {
        while self.server.connections.ledger.is_shedding() && !self.inbox.is_closed() {
            let shed = self.roster.shed();
            for &token in &shed {
                self.roster.attempt(token, |connection| connection.shed(&self.waker));
            }
            if !shed.is_empty() {
                release_freed_heap();
            }
            std::thread::yield_now();
        }
    }

    /// Gives at most `turns` connections a turn, and returns how many turns are used up.
    fn serve_round(&mut self, turns: usize) -> usize {
        let (mut round, mut used) = (Round::new(), 0);
        self.intake.clear();
        while used < turns.min(ROUND)
            && !self.intake.is_full()
            && !self.server.connections.ledger.is_shedding()
        {
            let Some(token) = self.roster.next_ready() else {
                used = turns;
                break;
            };
            used += 1;
            match self.roster.attempt(token, |connection| {
                Ok((connection.receive(&mut self.intake)?, connection.is_bulky()))
            }) {
                Some((true, is_bulky)) => {
                    round.push(token);
                    if is_bulky {
                        break;
                    }
                }
                _ => self.finish(token),
            }
        }
        self.answer(&mut round);
        if round.len() > 1 && self.ring.is_open() {
            self.send_together(&round);
        }
        round.into_iter().for_each(|token| self.finish(token));
        used
    }

    /// Leaves in `round` those whose replies are still to be sent.
    fn answer(&mut self, round: &mut Round) {
        let (mut starts, mut clock) = (self.expect(round).into_iter(), Instant::now());
        round.retain(|&mut token| {
            self.lookahead.go_to(starts.next());
            let is_bulky = self.roster.attempt(token, |connection| {
                connection.answer(&self.intake, &mut self.spares, &mut self.lookahead, &mut clock);
                if connection.is_uploading() && connection.receive_upload()? {
                    clock = Instant::now();
                    connection.answer(&self.intake, &mut self.spares, &mut self.lookahead, &mut clock);
                }
                Ok(connection.is_bulky())
            });
            if is_bulky == Some(true) {
                self.finish(token);
                clock = Instant::now();
            }
            is_bulky == Some(false)
        });
    }

    /// Returns where each connection's requests start in the lookahead, for as many as it took.
    fn expect(&mut self, round: &Round) -> ArrayVec<usize, ROUND> {
        let mut starts = ArrayVec::new();
        self.lookahead.clear();
        for &token in round {
            starts.push(self.lookahead.len());
            let expect =
                |connection: &mut Connection| Ok(connection.expect(&self.intake, &mut self.lookahead));
            if self.roster.attempt(token, expect) != Some(true) {
                break;
            }
        }
        starts
    }

    /// What this leaves unsent, each connection sends itself, and so it also learns of a failure.
    fn send_together(&mut self, round: &Round) {
        let plain = round.iter().filter_map(|&token| Some((token, self.roster.get(token)?.plain_replies()?)));
        let ((tokens, writes), mut sent): ((Round, ArrayVec<_, ROUND>), _) = (plain.unzip(), [0; ROUND]);
        self.ring.send(&writes, &mut sent);
        drop(writes);
        for (token, sent) in tokens.into_iter().zip(sent) {
            self.roster.attempt(token, |connection| {
                connection.note_sent(sent);
                Ok(())
            });
        }
    }

    #[inline(always)]
    fn finish(&mut self, token: Token) {
        let has_more = self.roster.attempt(token, |connection| {
            connection.send()?;
            Ok(connection.rest(&mut self.spares, &self.waker))
        });
        if has_more == Some(true) {
            self.roster.line_up(token);
        }
    }
}
