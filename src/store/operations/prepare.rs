//! Makes sure that a request can run without waiting for flash. It is checked under the lock that it runs under, so
//! the operations themselves know nothing of flash.

use crate::store::flash::{Loads, Needs, Ticket};
use crate::store::{Event, Key, StoreHandle};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Readiness {
    Ready,
    /// Its value is at hand. [`StoreHandle::release_loaded`] must follow the request.
    Loaded,
    /// It must be tried again, once the connection's reads have ended or memory is free.
    Waiting,
}

impl StoreHandle<'_> {
    /// Unless it is waiting, the request must run next.
    pub fn prepare(&mut self, needs: &Needs, loads: &mut Loads) -> Readiness {
        if needs.room && self.store().must_wait_for_room() {
            return Readiness::Waiting;
        }
        let Some((key, ticket)) = self.ticket(needs) else { return Readiness::Ready };
        let Some(outcome) = loads.take(ticket) else {
            loads.want(ticket, key.bytes);
            return Readiness::Waiting;
        };
        let shard = self.locks.shard_of(key);
        if let (Some(value), Some(tier)) = (outcome, &mut shard.tier) {
            self.counters.count(Event::FlashHit);
            tier.loaded = Some((ticket.extent, value));
            return Readiness::Loaded;
        }
        // Every command then agrees that the key is absent.
        self.counters.count(Event::FlashMiss);
        shard.relocate(key, ticket.extent, None);
        Readiness::Ready
    }

    /// Asks for the value that a later request will need.
    pub fn read_ahead(&mut self, needs: &Needs, loads: &mut Loads) {
        if let Some((key, ticket)) = self.ticket(needs) {
            loads.want(ticket, key.bytes);
        }
    }

    pub fn release_loaded(&mut self, needs: &Needs) {
        let (store, key) = (self.store(), self.store().key(&needs.key));
        // A value that was moved for its age would only be written again.
        let has_room = store
            .flash
            .as_ref()
            .is_some_and(|flash| store.budget.fullness() < 0.75 && flash.tunables.item_age.get() == u32::MAX);
        let may_promote =
            has_room || !store.must_wait_for_room() && (store.evicts || store.budget.free() > 0);
        if self.locks.shard_of(key).release_loaded(key, may_promote, has_room) {
            self.counters.count(Event::Promotion);
            self.settle(key);
        }
    }

    fn ticket<'k>(&mut self, needs: &'k Needs) -> Option<(Key<'k>, Ticket)> {
        let flash = self.store().flash.as_ref().filter(|_| needs.value)?;
        let key = self.store().key(&needs.key);
        let shard = self.locks.shard_of(key);
        let found = shard.items.find_first_at(shard.predicted_slot, key)?;
        let stub = shard.items.stub(&found).filter(|_| !found.expiry.has_passed(shard.items.now))?;
        Some((key, Ticket::new(flash, stub.extent)))
    }
}
