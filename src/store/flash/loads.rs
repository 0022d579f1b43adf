//! The values that one client's next requests need from flash.

use std::collections::VecDeque;

use super::{LoadedValue, Ticket};

/// Limits on the reads that one client has ahead of its requests.
const MAX_READS: usize = 64;
const MAX_BYTES: usize = 1 << 20;

#[derive(Default)]
pub struct Loads {
    /// With their keys. The worker starts these.
    wanted: Vec<(Ticket, Box<[u8]>)>,
    in_flight: usize,
    /// `None` is a read that failed.
    done: VecDeque<(Ticket, Option<LoadedValue>)>,
    /// Nothing is read ahead while the buffer budget is short.
    pub reads_ahead: bool,
}

impl Loads {
    #[inline]
    pub fn is_waiting(&self) -> bool {
        self.in_flight > 0 || !self.wanted.is_empty()
    }

    pub(in crate::store) fn wants_more(&self) -> bool {
        let bytes = self.wanted.iter().map(|(ticket, _)| ticket.buffer_len()).sum::<usize>() + self.memory();
        self.reads_ahead
            && (1..MAX_READS.saturating_sub(self.done.len())).contains(&self.wanted.len())
            && bytes < MAX_BYTES
    }

    #[inline]
    pub fn memory(&self) -> usize {
        self.done.iter().map(|(ticket, _)| ticket.buffer_len()).sum()
    }

    pub(in crate::store) fn want(&mut self, ticket: Ticket, key: &[u8]) {
        if self.wanted.iter().all(|(wanted, _)| *wanted != ticket)
            && self.done.iter().all(|(done, _)| *done != ticket)
        {
            self.wanted.push((ticket, key.into()));
        }
    }

    /// Each must be passed to [`Loads::finish`] later.
    pub fn take_wanted(&mut self) -> Vec<(Ticket, Box<[u8]>)> {
        self.in_flight += self.wanted.len();
        std::mem::take(&mut self.wanted)
    }

    /// Returns whether it was the last.
    pub fn finish(&mut self, ticket: Ticket, value: Option<LoadedValue>) -> bool {
        self.in_flight -= 1;
        self.done.push_back((ticket, value));
        !self.is_waiting()
    }

    /// The outcome of a read. If there has been none, it asks for one.
    pub(in crate::store) fn take(&mut self, ticket: Ticket, key: &[u8]) -> Option<Option<LoadedValue>> {
        let Some(position) = self.done.iter().position(|(done, _)| *done == ticket) else {
            self.want(ticket, key);
            return None;
        };
        self.done.remove(position).map(|(_, value)| value)
    }

    /// Keeps a value that an operation took, for when it runs again.
    pub(in crate::store) fn put_back(&mut self, ticket: Ticket, value: LoadedValue) {
        self.done.push_front((ticket, Some(value)));
    }

    /// Drops the values that were read ahead and not used.
    #[inline]
    pub fn clear(&mut self) {
        if self.done.capacity() > 0 {
            self.done = VecDeque::new();
        }
    }
}
