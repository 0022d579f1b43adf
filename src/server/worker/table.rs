//! A worker's connections, with their ready queue and timeouts.

use std::collections::{BTreeSet, VecDeque};
use std::io::{self, ErrorKind};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use mio::Token;
use slab::Slab;

use super::connection::{Connection, Wait};
use crate::server::net::Transport;
use crate::store::Seconds;

/// Other threads do not wake this one when they free memory, end a scan, or log a line for a watcher, and nothing does
/// when a wait for a source times out.
const POLLED: [Wait; 5] = [Wait::Room, Wait::Upload, Wait::Source, Wait::Scan, Wait::Log];
const POLL_INTERVAL: Duration = Duration::from_millis(1);

struct Entry<S> {
    connection: Connection<S>,
    is_ready: bool,
    /// Its queue in `ConnectionTable::polled`.
    queue: Option<usize>,
    /// Its key in `ConnectionTable::deadlines`. Later activity may have moved the real deadline.
    deadline: Option<Seconds>,
}

pub struct ConnectionTable<S> {
    entries: Slab<Entry<S>>,
    ready: VecDeque<Token>,
    /// Those in each of the [`POLLED`] waits, oldest first.
    polled: [VecDeque<Token>; POLLED.len()],
    deadlines: BTreeSet<(Seconds, Token)>,
}

impl<S: Transport> ConnectionTable<S> {
    pub fn new() -> Self {
        let (entries, ready, polled, deadlines) = Default::default();
        Self { entries, ready, polled, deadlines }
    }

    pub fn add(&mut self, connection: Connection<S>) -> Token {
        let token =
            Token(self.entries.insert(Entry { connection, is_ready: false, queue: None, deadline: None }));
        self.schedule(token);
        token
    }

    #[inline]
    pub fn get(&self, token: Token) -> Option<&Connection<S>> {
        self.entries.get(token.0).map(|entry| &entry.connection)
    }

    pub fn connections(&self) -> impl Iterator<Item = &Connection<S>> {
        self.entries.iter().map(|(_, entry)| &entry.connection)
    }

    pub fn find(&self, is_wanted: impl Fn(&Connection<S>) -> bool) -> Vec<Token> {
        let found = self.entries.iter().filter(|(_, entry)| is_wanted(&entry.connection));
        found.map(|(number, _)| Token(number)).collect()
    }

    /// Runs `step` on the connection, and closes it if `step` fails or panics. Does nothing if it is
    /// already closed.
    #[inline(always)]
    pub fn try_with<T>(
        &mut self,
        token: Token,
        step: impl FnOnce(&mut Connection<S>) -> io::Result<T>,
    ) -> Option<T> {
        let connection = &mut self.entries.get_mut(token.0)?.connection;
        let outcome = catch_unwind(AssertUnwindSafe(|| step(connection)));
        outcome
            .unwrap_or_else(|_| Err(io::Error::other("closed after a panic")))
            .map_err(|cause| self.close(token, &cause))
            .ok()
    }

    #[cold]
    fn close(&mut self, token: Token, cause: &io::Error) {
        self.move_to_queue(token, None);
        let Entry { connection, is_ready, deadline, .. } = self.entries.remove(token.0);
        if is_ready {
            self.ready.retain(|&ready| ready != token);
        }
        if let Some(deadline) = deadline {
            self.deadlines.remove(&(deadline, token));
        }
        connection.close(cause);
    }

    #[inline]
    pub fn on_event(&mut self, token: Token, record: impl FnOnce(&mut S)) {
        if let Some(entry) = self.entries.get_mut(token.0) {
            record(&mut entry.connection.stream);
            self.mark_ready(token);
        }
    }

    /// Appends the connection to the ready queue, unless it is already there.
    #[inline]
    pub fn mark_ready(&mut self, token: Token) {
        if !std::mem::replace(&mut self.entries[token.0].is_ready, true) {
            self.ready.push_back(token);
        }
    }

    /// Ends a connection's turn.
    #[inline]
    pub fn set_wait(&mut self, token: Token, wait: Wait) {
        let queue = POLLED.iter().position(|&polled| polled == wait);
        if self.entries[token.0].queue != queue {
            self.move_to_queue(token, queue);
        }
        if wait == Wait::Nothing {
            self.mark_ready(token);
        }
    }

    #[cold]
    fn move_to_queue(&mut self, token: Token, queue: Option<usize>) {
        if let Some(old) = std::mem::replace(&mut self.entries[token.0].queue, queue)
            && let Some(position) = self.polled[old].iter().position(|&other| other == token)
        {
            self.polled[old].remove(position);
        }
        if let Some(new) = queue {
            self.polled[new].push_back(token);
        }
    }

    /// Makes ready the connections whose wait has ended without an event. Returns how soon to call it again.
    #[inline]
    pub fn poll_waiting(&mut self) -> Option<Duration> {
        self.polled.iter().any(|queue| !queue.is_empty()).then(|| {
            self.resume_waiting();
            POLL_INTERVAL
        })
    }

    #[inline(never)]
    fn resume_waiting(&mut self) {
        for (queue, wait) in POLLED.into_iter().enumerate() {
            let tokens = &self.polled[queue];
            // An upload takes no memory until it is read, so only two are admitted at a time. With the oldest none
            // starves, and with the newest a queue of clients that will stall does not hold up a new one.
            let candidates: Vec<_> = match wait {
                Wait::Upload if tokens.len() > 2 => {
                    tokens.back().into_iter().chain(tokens.front()).copied().collect()
                }
                _ => tokens.iter().copied().collect(),
            };
            for token in candidates {
                if self.try_with(token, |connection| Ok(connection.can_resume(wait))) == Some(true) {
                    self.set_wait(token, Wait::Nothing);
                }
            }
        }
    }

    #[inline]
    pub fn has_waiting(&self, wait: Wait) -> bool {
        POLLED.iter().zip(&self.polled).any(|(&polled, queue)| polled == wait && !queue.is_empty())
    }

    pub fn ready(&self) -> usize {
        self.ready.len()
    }

    #[inline]
    pub fn next_ready(&mut self) -> Option<Token> {
        let token = self.ready.pop_front()?;
        self.entries[token.0].is_ready = false;
        Some(token)
    }

    /// Closes timed-out connections, and returns the time until the next deadline.
    pub fn close_timed_out(&mut self, now: impl FnOnce() -> Seconds) -> Option<Duration> {
        if self.deadlines.is_empty() {
            return None;
        }
        let now = now();
        while let Some(&(deadline, token)) = self.deadlines.first() {
            if deadline > now {
                return Some(Duration::from_secs((deadline - now).into()));
            }
            self.deadlines.pop_first();
            if self.schedule(token).is_some_and(|deadline| deadline <= now) {
                self.close(token, &ErrorKind::TimedOut.into());
            }
        }
        None
    }

    fn schedule(&mut self, token: Token) -> Option<Seconds> {
        let entry = &mut self.entries[token.0];
        entry.deadline = entry.connection.deadline();
        if let Some(deadline) = entry.deadline {
            self.deadlines.insert((deadline, token));
        }
        entry.deadline
    }
}
