//! One thread's handle on the store, for one batch of a client's requests.

use super::budget::Loan;
use super::client::Writes;
use super::locks::Locks;
use super::operations::Lookups;
use super::stats::events::Events;
use super::warm_up::Awaited;
use super::{Client, Counters, Expiry, Seconds, Store};
use crate::policy::Micros;

pub struct StoreHandle<'s> {
    pub(super) locks: Locks<'s>,
    pub(super) counters: &'s Counters,
    pub(super) lookups: Lookups<'s>,
    pub(super) writes: &'s mut Writes,
    pub(super) awaited: &'s mut Awaited,
    /// When the batch began.
    pub(super) micros: Micros,
    /// What its writes have compressed, to make their room.
    pub(super) encoded_bytes: usize,
}

impl<'s> StoreHandle<'s> {
    /// No other thread may write to `counters`.
    #[inline]
    pub fn new(store: &'s Store, counters: &'s Counters, client: &'s mut Client, now: Seconds) -> Self {
        let events = Events { watchers: &store.watchers, client: client.id, is_repeat: false };
        let lookups = Lookups { store, counters, events, loads: &mut client.loads, last_loaded: None };
        Self {
            locks: Locks::new(store, now),
            counters,
            lookups,
            writes: &mut client.writes,
            awaited: &mut client.awaited,
            micros: 0,
            encoded_bytes: 0,
        }
    }

    /// Times the batch's misses and fills.
    #[inline]
    pub fn at_micros(self, micros: Micros) -> Self {
        Self { micros, ..self }
    }

    pub fn store(&self) -> &'s Store {
        self.locks.store
    }

    /// Its number in `stats conns`.
    pub fn client_id(&self) -> u64 {
        self.lookups.events.client
    }

    #[inline]
    pub fn now(&self) -> Seconds {
        self.locks.now
    }

    #[inline]
    pub fn expiry(&self, exptime: i64) -> Expiry {
        Expiry::from_exptime(exptime, self.locks.now)
    }

    /// Counts `bytes` of a value that is not stored yet against the memory limit, evicting for them unless
    /// compression is about to make the room. `None` while other such values hold too much of it.
    pub fn borrow_memory(&mut self, bytes: usize) -> Option<Loan> {
        let loan = self.store().budget.lend(bytes)?;
        if !self.will_compress() {
            self.locks.repay(bytes, None);
        }
        Some(loan)
    }

    /// Must precede any other use of the store by this thread.
    pub fn unlock(&mut self) {
        self.locks.unlock();
    }
}
