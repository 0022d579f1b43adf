//! What the store keeps for one connection, from one batch of requests to the next.

use std::time::Instant;

use super::compress::Assist;
use super::flash::{Loads, MAX_WRITE_WAIT};
use super::operations::{Concatenation, Scan};
use super::warm_up::Awaited;
use super::{FillTimer, Store};
use crate::time;

#[derive(Default)]
pub struct Client {
    /// Its number in `stats conns`, and in the lines that `watch` logs.
    pub(super) id: u64,
    pub loads: Loads,
    pub writes: Writes,
    pub awaited: Awaited,
}

#[derive(Default)]
pub struct Writes {
    pub(super) fill_timer: FillTimer,
    pub(super) concatenation: Option<Box<Concatenation>>,
    pub(super) assist: Assist,
    /// What the buffer budget can spare for either of those.
    pub spare_buffer: usize,
    pub(super) scan: Option<Box<Scan>>,
    /// When its blocked write stops waiting for memory.
    room_deadline: Option<Instant>,
}

impl Client {
    pub fn new(id: u64) -> Self {
        Self { id, ..Self::default() }
    }
}

impl Writes {
    /// A write that has waited too long ends the wait for all clients, and they evict.
    #[inline(never)]
    pub(super) fn must_wait_for_room(&mut self, store: &Store, size: usize) -> bool {
        if store.must_wait_for_room() && !store.may_overdraw_for(size) {
            let now = time::now();
            if now < *self.room_deadline.get_or_insert(now + MAX_WRITE_WAIT) {
                return true;
            }
            store.flash.iter().for_each(|flash| flash.report_slow_writer());
        }
        self.room_deadline = None;
        false
    }

    /// Whether a write that was blocked for memory should run again.
    pub fn may_retry(&self, store: &Store) -> bool {
        !store.must_wait_for_room() || self.room_deadline.is_none_or(|deadline| deadline <= time::now())
    }

    pub fn scan_must_wait(&self, store: &Store) -> bool {
        self.scan.as_ref().is_some_and(|scan| scan.must_wait(store))
    }

    /// What a copy in progress takes.
    #[inline]
    pub fn memory(&self) -> usize {
        self.concatenation.as_ref().map_or(0, |copy| copy.len) + self.assist.memory()
    }

    /// For a client that is not reading its replies. It holds no copy meanwhile, and keeps no other scan waiting. Its
    /// wait for memory starts anew.
    pub fn suspend(&mut self) {
        (self.concatenation, self.assist, self.scan, self.room_deadline) = Default::default();
    }
}
