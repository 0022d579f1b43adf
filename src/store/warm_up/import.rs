//! Stores the items that a source has sent.

use std::collections::VecDeque;

use super::{Action, Request, Source};
use crate::memory::Blob;
use crate::policy::WriteKind;
use crate::store::items::content::Content;
use crate::store::items::header::{Header, Marks};
use crate::store::shard::{Attributes, WriteGuard};
use crate::store::value::OwnedValue;
use crate::store::{Expiry, Key, Seconds, StoreHandle, Value};

/// A copy leaves this much, so that the policy evicts nothing while the learners and the lists grow.
const MIN_FREE_BYTES: isize = 512 << 10;

pub struct Imported {
    pub value: Blob,
    pub flags: u32,
    pub cas: u64,
    pub ttl: Option<Seconds>,
    pub is_stale: bool,
    /// A client holds its lease.
    pub is_won: bool,
}

/// The items that have been copied, from the least recently used. Those make room for later ones.
#[derive(Default)]
pub struct Copies {
    hashes: VecDeque<u64>,
    /// For lack of room.
    pub dropped: u64,
}

impl Copies {
    /// What a copy of this many items takes or leaves free at its end.
    pub fn memory_for(items: usize) -> usize {
        items * size_of::<u64>() + MIN_FREE_BYTES as usize
    }

    pub fn memory(&self) -> usize {
        self.hashes.len() * size_of::<u64>()
    }

    pub fn forget(&mut self) {
        self.hashes = VecDeque::new();
    }
}

impl StoreHandle<'_> {
    /// Stores the answer to a request, unless the key has a newer value or may have changed since. Its TTL counts
    /// from the handle's time.
    pub fn import(&mut self, source: &Source, request: &Request, item: Imported, copies: &mut Copies) {
        let (key, len) = (self.store().key(&request.key), item.value.len());
        // This thread serves no client, so it has no turns to take.
        self.writes.spare_buffer = usize::MAX;
        while self.compress_for(key, len).is_err() {}
        let is_copy = request.action == Action::Copy;
        if is_copy && !self.make_room_for_copy(key, len, copies) {
            copies.dropped += 1;
            return;
        }
        let value = OwnedValue::from(item.value);
        match (self.is_present(key), self.is_current(source, key)) {
            (false, true) => {}
            (true, true) if self.store().warm_up.sources.len() > 1 => {
                return self.drop_unless_equal(key, value.value());
            }
            _ => return,
        }
        let marks = [(item.is_stale, Marks::STALE), (item.is_won, Marks::WON)];
        let attributes = Attributes {
            flags: item.flags,
            expiry: item.ttl.map_or(Expiry::NEVER, |ttl| Expiry(self.now().saturating_add(ttl))),
            // A source that runs without CAS numbers gives zero.
            cas: item.cas.max(1),
            marks: marks
                .iter()
                .filter(|(is_set, _)| *is_set)
                .fold(Marks::default(), |all, &(_, mark)| all.with(mark)),
            kind: WriteKind::Update,
        };
        let mut guard = WriteGuard::new(&mut self.locks, key);
        guard.restore(attributes, Content::Plain(value.value()), None);
        copies.hashes.extend(is_copy.then_some(key.hash));
    }

    /// If two sources disagree, nothing tells which has the newer value.
    fn drop_unless_equal(&mut self, key: Key, value: Value) {
        let (store, shard) = (self.store(), self.locks.shard_of(key));
        let Some(found) = shard.items.find(key) else { return };
        let is_equal = |held: OwnedValue| held.value().segments().flatten().eq(value.segments().flatten());
        if shard.items.value(&found).is_some_and(|held| !is_equal(held.into_plain())) {
            store.warm_up.delete_later(key);
            shard.discard_slot(found.slot);
        }
    }

    /// Drops only earlier copies that no client has used. With flash, its writers make the room.
    fn make_room_for_copy(&mut self, key: Key, len: usize, copies: &mut Copies) -> bool {
        let store = self.store();
        while store.flash.is_none() {
            let has_room = self.locks.shard_of(key).reserve(len, 0);
            let is_enough = has_room && store.budget.free() >= MIN_FREE_BYTES;
            let Some(hash) = copies.hashes.pop_front_if(|_| !is_enough) else { return has_room };
            let shard = self.locks.shard(store.shard_of(hash));
            let written_here = store.warm_up.first_cas..=shard.last_cas;
            let is_unused =
                |header: &Header| !header.marks.has(Marks::FETCHED) && !written_here.contains(&header.cas);
            copies.dropped += u64::from(shard.discard_if(hash, is_unused));
        }
        true
    }
}
