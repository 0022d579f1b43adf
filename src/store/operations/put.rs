//! The storage commands: `set`, `add`, `replace`, `append`, `prepend` and `cas`.

use super::StoreError;
use crate::memory;
use crate::policy::{Removal, WriteKind};
use crate::store::items::Found;
use crate::store::items::classes::slab_id;
use crate::store::items::header::Marks;
use crate::store::shard::{Attributes, Form, Shard};
use crate::store::stats::detail::PrefixCounts;
use crate::store::value::OwnedValue;
use crate::store::{Counters, Event, Expiry, Key, SlabEvent, StoreHandle, Value};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Set,
    Add,
    Replace,
    Append,
    Prepend,
}

impl Mode {
    pub fn concatenates(self) -> bool {
        matches!(self, Self::Append | Self::Prepend)
    }
}

#[derive(Clone, Copy)]
pub struct Put {
    pub mode: Mode,
    pub flags: u32,
    pub expiry: Expiry,
    /// Store only over the item that has this CAS number.
    pub if_cas: Option<u64>,
    /// If the CAS number is older than the item's, store anyway and mark the item stale.
    pub accept_stale: bool,
    pub new_cas: Option<u64>,
    /// An append or a prepend creates a missing item.
    pub vivify: bool,
    pub binary_key: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Stored {
    pub cas: u64,
    pub len: usize,
}

impl Put {
    #[inline(always)]
    pub fn new(mode: Mode, flags: u32, expiry: Expiry) -> Self {
        Self {
            mode,
            flags,
            expiry,
            if_cas: None,
            accept_stale: false,
            new_cas: None,
            vivify: false,
            binary_key: false,
        }
    }

    /// The CAS number that makes this write a `cas` command.
    #[inline(always)]
    fn compared_cas(&self) -> Option<u64> {
        self.if_cas.filter(|_| matches!(self.mode, Mode::Set | Mode::Replace))
    }

    /// Whether the write is accepted, as stale, although its CAS number is older than the item's.
    #[inline(always)]
    fn is_stale_over(&self, old: &Found) -> bool {
        self.accept_stale && self.compared_cas().is_some_and(|cas| (1..old.header.cas).contains(&cas))
    }

    /// Tests the preconditions of the mode and of the CAS number.
    #[inline(always)]
    fn check(&self, old: Option<&Found>) -> Result<(), StoreError> {
        // Zero never matches, not even while CAS is off and every item has it.
        let cas_differs = |old: &Found| old.cas_differs(self.if_cas) || self.compared_cas() == Some(0);
        match (self.mode, old) {
            (Mode::Add, Some(_)) => Err(StoreError::NotStored),
            (_, Some(old)) if cas_differs(old) && !self.is_stale_over(old) => Err(StoreError::Exists),
            (_, None) if self.compared_cas().is_some() => Err(StoreError::NotFound),
            (Mode::Replace | Mode::Append | Mode::Prepend, None) if !self.vivify => {
                Err(StoreError::NotStored)
            }
            _ => Ok(()),
        }
    }

    #[inline(always)]
    fn kind(&self, old: Option<&Found>) -> WriteKind {
        match (self.mode, old) {
            (Mode::Set | Mode::Replace, Some(old)) if old.header.marks.has(Marks::WON) => WriteKind::Fill,
            (Mode::Set | Mode::Replace, _) if self.if_cas.is_none() => WriteKind::Set,
            (Mode::Add, _) => WriteKind::Add,
            _ => WriteKind::Update,
        }
    }

    /// The new item's flags, expiry, CAS number and marks.
    #[inline(always)]
    fn attributes(&self, shard: &mut Shard, old: Option<&Found>) -> Attributes {
        let marks = if self.binary_key { Marks::BINARY_KEY } else { Marks::default() };
        let new = Attributes {
            marks,
            kind: self.kind(old),
            ..shard.fresh_attributes(self.flags, self.expiry, self.new_cas)
        };
        match old {
            Some(old) if self.mode.concatenates() => {
                Attributes { flags: old.header.flags, expiry: old.expiry, marks: Marks::default(), ..new }
            }
            Some(old) if self.is_stale_over(old) => {
                let marks = marks.with(Marks::STALE).with(old.header.marks.only(Marks::WON));
                Attributes { expiry: old.expiry, marks, ..new }
            }
            _ => new,
        }
    }
}

fn count_cas(counters: &Counters, old: Option<&Found>, is_match: bool) {
    match old {
        Some(old) if is_match => counters.count_in(old.slab(), SlabEvent::CasHit),
        Some(old) => counters.count_in(old.slab(), SlabEvent::CasBadValue),
        None => counters.count(Event::CasMiss),
    }
}

fn concatenate(mode: Mode, old: super::Item, value: Value) -> OwnedValue {
    let len = old.len + value.len();
    let old = old.value.into_plain();
    let (first, second) = if mode == Mode::Append { (old.value(), value) } else { (value, old.value()) };
    OwnedValue::new(len, first.segments().chain(second.segments()))
}

impl StoreHandle<'_> {
    #[inline]
    pub fn put(&mut self, key: Key, put: Put, value: Value) -> Result<Stored, StoreError> {
        let (store, counters, events, now) = (self.store(), self.counters, self.events, self.now());
        let shard = self.locks.shard_of(key);
        events.lookup(key, &shard.items);
        let old = shard.find(key);
        store.detail.count(key, PrefixCounts { sets: 1, ..PrefixCounts::default() });
        let rejected = |error: StoreError| {
            counters.count_in(old.map_or(0, |old| old.slab()), SlabEvent::Set);
            events.store(key, &put, value.len(), Err(error), now);
            error
        };

        let precondition = put.check(old.as_ref());
        if put.compared_cas().is_some() {
            count_cas(counters, old.as_ref(), precondition.is_ok());
        }
        if let (Mode::Add, Some(old)) = (put.mode, &old) {
            shard.record_conflict(key, old);
        }
        precondition.map_err(rejected)?;

        let attributes = put.attributes(shard, old.as_ref());
        let concatenated;
        let value = match old.filter(|_| put.mode.concatenates()).map(|old| shard.item(&old)) {
            Some(item) if !store.fits(key.bytes.len(), item.len + value.len()) => {
                return Err(rejected(StoreError::NotStored));
            }
            Some(item) if !memory::has_room_for(item.len + value.len()) => {
                return Err(self.refuse(key, put, StoreError::OutOfMemory));
            }
            Some(item) => {
                concatenated = concatenate(put.mode, item, value);
                concatenated.value()
            }
            None => value,
        };

        let written = self.write(key, old.map(|old| old.slot), attributes, value, Form::default());
        let class = written.map_err(|error| self.refuse(key, put, error))?;

        counters.count_in(slab_id(class), SlabEvent::Set);
        counters.count(Event::Stored);
        events.store(key, &put, value.len(), Ok(slab_id(class)), now);
        Ok(Stored { cas: attributes.cas, len: value.len() })
    }

    /// Rejects a value that cannot be stored. A failed `set` also deletes the old value, which would be
    /// stale.
    #[cold]
    pub fn refuse(&mut self, key: Key, put: Put, error: StoreError) -> StoreError {
        self.counters.count(if error == StoreError::TooLarge { Event::TooLarge } else { Event::NoMemory });
        self.events.store(key, &put, 0, Err(error), self.now());
        let shard = self.locks.shard_of(key);
        if let Some(old) = shard.find(key).filter(|_| put.mode == Mode::Set && put.if_cas.is_none()) {
            shard.remove(old.slot, Removal::Deleted);
        }
        error
    }
}
