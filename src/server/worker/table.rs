//! A worker's connections, with their ready queue and timeouts.

use std::collections::{BTreeSet, VecDeque};
use std::io::{self, ErrorKind};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use mio::event::Event;
use mio::{Registry, Token};
use slab::Slab;

use super::connection::Connection;
use crate::store::Seconds;

struct Entry {
    connection: Connection,
    is_ready: bool,
    is_waiting: bool,
    /// Its key in `ConnectionTable::deadlines`. Later activity may have moved the real deadline.
    deadline: Option<Seconds>,
}

#[derive(Default)]
pub struct ConnectionTable {
    entries: Slab<Entry>,
    ready: VecDeque<Token>,
    /// Uploads that wait for memory, oldest first.
    waiting: VecDeque<Token>,
    watching: Vec<Token>,
    deadlines: BTreeSet<(Seconds, Token)>,
}

impl ConnectionTable {
    pub fn add(&mut self, connection: Connection, registry: &Registry) {
        let token = Token(self.entries.insert(Entry {
            connection,
            is_ready: false,
            is_waiting: false,
            deadline: None,
        }));
        self.schedule(token);
        self.try_with(token, |connection| connection.stream.register(registry, token));
    }

    #[inline]
    pub fn get(&self, token: Token) -> Option<&Connection> {
        self.entries.get(token.0).map(|entry| &entry.connection)
    }

    /// Runs `step` on the connection, and closes it if `step` fails or panics. Does nothing if it is
    /// already closed.
    #[inline(always)]
    pub fn try_with<T>(
        &mut self,
        token: Token,
        step: impl FnOnce(&mut Connection) -> io::Result<T>,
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
        let Entry { connection, is_ready, is_waiting, deadline } = self.entries.remove(token.0);
        self.watching.retain(|&watching| watching != token);
        if is_waiting {
            self.waiting.retain(|&waiting| waiting != token);
        }
        if is_ready {
            self.ready.retain(|&ready| ready != token);
        }
        if let Some(deadline) = deadline {
            self.deadlines.remove(&(deadline, token));
        }
        connection.close(cause);
    }

    #[inline]
    pub fn on_event(&mut self, event: &Event) {
        if let Some(entry) = self.entries.get_mut(event.token().0) {
            entry.connection.stream.on_event(event);
            self.mark_ready(event.token());
        }
    }

    /// Appends the connection to the ready queue, unless it is already there.
    #[inline]
    pub fn mark_ready(&mut self, token: Token) {
        if !std::mem::replace(&mut self.entries[token.0].is_ready, true) {
            self.ready.push_back(token);
        }
    }

    #[cold]
    pub fn mark_waiting(&mut self, token: Token) {
        if !std::mem::replace(&mut self.entries[token.0].is_waiting, true) {
            self.waiting.push_back(token);
        }
    }

    /// Makes ready the oldest and the newest waiting upload, if there is memory for them now. So none starves,
    /// and a queue of clients that will stall does not hold up a new one. Returns whether any still wait.
    #[inline]
    pub fn retry_waiting(&mut self) -> bool {
        for is_oldest in [false, true] {
            let index = if is_oldest { 0 } else { self.waiting.len().saturating_sub(1) };
            let Some(&token) = self.waiting.get(index) else { return false };
            if self.try_with(token, |connection| Ok(connection.admit_upload())) == Some(true) {
                self.waiting.remove(index);
                self.entries[token.0].is_waiting = false;
                self.mark_ready(token);
            }
        }
        !self.waiting.is_empty()
    }

    #[cold]
    pub fn mark_watching(&mut self, token: Token) {
        if !self.watching.contains(&token) {
            self.watching.push(token);
        }
    }

    /// Makes ready the watchers that have new lines. Returns whether there are any watchers.
    #[inline]
    pub fn poll_watchers(&mut self) -> bool {
        for index in 0..self.watching.len() {
            let token = self.watching[index];
            if self.entries[token.0].connection.take_log_lines() {
                self.mark_ready(token);
            }
        }
        !self.watching.is_empty()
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

    /// The connections that the budget has told to shed their buffers.
    pub fn shed(&self) -> Vec<Token> {
        let shed = self.entries.iter().filter(|(_, entry)| entry.connection.permit.peer.account.is_shed());
        shed.map(|(number, _)| Token(number)).collect()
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
