//! The storage commands: `set`, `add`, `replace`, `append`, `prepend` and `cas`.

use super::{Blocked, StoreError};
use crate::policy::{Removal, WriteKind};
use crate::store::items::Found;
use crate::store::items::classes::slab_id;
use crate::store::items::content::Content;
use crate::store::items::header::Marks;
use crate::store::shard::{Attributes, Shard};
use crate::store::stats::detail::PrefixCounts;
use crate::store::warm_up::Intent;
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

    /// Whether it stores the same whatever was there.
    #[inline(always)]
    fn is_blind(&self) -> bool {
        self.mode == Mode::Set && self.if_cas.is_none()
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
    pub(super) fn check(&self, old: Option<&Found>) -> Result<(), StoreError> {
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

impl StoreHandle<'_> {
    #[inline]
    pub fn put(&mut self, key: Key, put: Put, value: Value) -> Result<Result<Stored, StoreError>, Blocked> {
        self.await_sources(key, if put.is_blind() { Intent::Overwrite } else { Intent::Update })?;
        if put.mode.concatenates() {
            return self.concatenate(key, put, value);
        }
        if self.may_compress_incoming(value.len()) {
            return self.put_compressed(key, put, value);
        }
        self.require_room(key, value.len())?;
        Ok(self.put_content(key, put, Content::Plain(value), value.len()))
    }

    #[inline(never)]
    fn put_compressed(
        &mut self,
        key: Key,
        put: Put,
        value: Value,
    ) -> Result<Result<Stored, StoreError>, Blocked> {
        self.with_compressed(key, value, |handle, content| handle.put_content(key, put, content, value.len()))
    }

    #[inline(always)]
    fn put_content(
        &mut self,
        key: Key,
        put: Put,
        content: Content,
        len: usize,
    ) -> Result<Stored, StoreError> {
        let old = self.lookups.find(self.locks.shard_of(key), key);
        self.put_over(key, old.as_ref(), put, put.check(old.as_ref()).map(|()| (content, len)), len)
    }

    /// Stores `value`, which comes with its plain length, or counts why it was rejected. `sent_len` is the length
    /// that the client sent.
    #[inline(always)]
    pub(super) fn put_over(
        &mut self,
        key: Key,
        old: Option<&Found>,
        put: Put,
        value: Result<(Content, usize), StoreError>,
        sent_len: usize,
    ) -> Result<Stored, StoreError> {
        let (counters, events, now) = (self.counters, self.lookups.events, self.now());
        self.store().detail.count(key, PrefixCounts { sets: 1, ..PrefixCounts::default() });
        if put.compared_cas().is_some() {
            count_cas(counters, old, value.is_ok());
        }
        let shard = self.locks.shard_of(key);
        if let (Mode::Add, Some(old)) = (put.mode, old) {
            shard.record_conflict(key, old);
        }
        let (content, len) = value.inspect_err(|&error| {
            counters.count_in(old.map_or(0, Found::slab), SlabEvent::Set);
            events.store(key, &put, sent_len, Err(error), now);
        })?;
        let attributes = put.attributes(shard, old);
        let written = self.write(key, old.map(|old| old.slot), attributes, content);
        let class = written.map_err(|error| self.refuse(key, put, error))?;

        counters.count_in(slab_id(class), SlabEvent::Set);
        counters.count(Event::Stored);
        events.store(key, &put, len, Ok(slab_id(class)), now);
        Ok(Stored { cas: attributes.cas, len })
    }

    /// Refuses a value that cannot be stored. A failed `set` also deletes the old value, which would be
    /// stale.
    #[cold]
    pub fn refuse(&mut self, key: Key, put: Put, error: StoreError) -> StoreError {
        self.writes.suspend();
        self.counters.count(if error == StoreError::TooLarge { Event::TooLarge } else { Event::NoMemory });
        self.lookups.events.store(key, &put, 0, Err(error), self.now());
        if put.is_blind() {
            self.store().warm_up.delete_later(key);
            let shard = self.locks.shard_of(key);
            shard.find(key).into_iter().for_each(|old| shard.remove(old.slot, Removal::Deleted));
        }
        error
    }
}
