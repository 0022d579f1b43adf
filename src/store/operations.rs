//! The operations that every protocol shares, with memcached's rules for each.

use super::classes::slab_id;
use super::detail::PrefixCounts;
use super::header::Marks;
use super::items::Found;
use super::shard::{Attributes, Shard};
use super::value::Joined;
use super::{Client, Event, Expiry, Key, SlabEvent, StoredValue, Value};
use crate::policy::Removal;

pub struct Item<'a> {
    pub flags: u32,
    pub cas: u64,
    pub len: usize,
    pub value: StoredValue<'a>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Set,
    Add,
    Replace,
    Append,
    Prepend,
}

impl Mode {
    pub fn joins(self) -> bool {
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
    /// With an older number than the item's, store all the same, and mark the item stale.
    pub accept_stale: bool,
    pub new_cas: Option<u64>,
    /// An append or a prepend creates a missing item.
    pub vivify: bool,
    pub binary_key: bool,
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
}

#[derive(Clone, Copy, Debug)]
pub struct Stored {
    pub cas: u64,
    pub len: usize,
}

/// An increment or a decrement.
#[derive(Clone, Copy)]
pub struct Adjust {
    pub up: bool,
    pub by: u64,
    pub if_cas: Option<u64>,
    /// What a missing counter starts as.
    pub initial: Option<(u64, Expiry)>,
    pub touch: Option<Expiry>,
    pub new_cas: Option<u64>,
}

impl Adjust {
    pub fn new(up: bool, by: u64) -> Self {
        Self { up, by, if_cas: None, initial: None, touch: None, new_cas: None }
    }
}

pub struct Counter {
    pub number: u64,
    pub cas: u64,
    /// `None` if it was just created.
    pub expiry_before: Option<Expiry>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// The condition of the mode does not hold.
    NotStored,
    /// The item has another CAS number.
    Exists,
    NotFound,
    NotANumber,
    TooLarge,
    OutOfMemory,
}

impl Found {
    pub(super) fn slab(&self) -> usize {
        slab_id(self.location.class())
    }

    fn fails(&self, if_cas: Option<u64>) -> bool {
        if_cas.is_some_and(|cas| cas != self.header.cas)
    }
}

impl Shard {
    #[inline(always)]
    pub(super) fn item(&self, found: &Found) -> Item<'_> {
        let (len, value) = self.items.arena.value(found.location, &found.header);
        Item { flags: found.header.flags, cas: found.header.cas, len, value }
    }

    #[inline]
    pub(super) fn fresh_attributes(&mut self, flags: u32, expiry: Expiry, cas: Option<u64>) -> Attributes {
        Attributes { flags, expiry, cas: self.next_cas(cas), marks: Marks::default() }
    }
}

impl Client<'_> {
    #[inline(always)]
    pub fn get(&mut self, key: Key) -> Option<Item<'_>> {
        let detail = &self.store().detail;
        let shard = self.locks.shard_of(key);
        let Some(found) = shard.find(key) else {
            detail.count_get(key, false);
            shard.note_miss(key);
            self.counters.count(Event::GetMiss);
            return None;
        };
        detail.count_get(key, true);
        shard.note_hit(key, &found);
        let item = shard.item(&found);
        self.counters.count_in(found.slab(), SlabEvent::GetHit);
        self.counters.add(Event::BytesHit, item.len as u64);
        Some(item)
    }

    /// Gives an item a new expiry, and returns it.
    pub fn touch(&mut self, key: Key, expiry: Expiry) -> Option<Item<'_>> {
        let shard = self.locks.shard_of(key);
        let Some(found) = shard.find(key) else {
            shard.note_miss(key);
            self.counters.count(Event::TouchMiss);
            return None;
        };
        shard.items.expiries.set(found.slot, expiry);
        shard.note_hit(key, &Found { expiry, ..found });
        self.counters.count_in(found.slab(), SlabEvent::TouchHit);
        Some(shard.item(&found))
    }

    #[inline]
    pub fn put(&mut self, key: Key, put: Put, value: Value) -> Result<Stored, Refusal> {
        let (store, counters) = (self.store(), self.counters);
        let shard = self.locks.shard_of(key);
        let old = shard.find(key);
        store.detail.count(key, PrefixCounts { sets: 1, ..PrefixCounts::default() });
        let checks = put.if_cas.filter(|_| matches!(put.mode, Mode::Set | Mode::Replace));
        let outdated = old
            .filter(|old| put.accept_stale && checks.is_some_and(|cas| (1..old.header.cas).contains(&cas)));
        let refusal = match (put.mode, &old) {
            (Mode::Add, Some(_)) => Some(Refusal::NotStored),
            // Zero never matches, not even while CAS is off and every item has it.
            (_, Some(old)) if (old.fails(put.if_cas) || checks == Some(0)) && outdated.is_none() => {
                Some(Refusal::Exists)
            }
            (_, None) if checks.is_some() => Some(Refusal::NotFound),
            (Mode::Replace | Mode::Append | Mode::Prepend, None) if !put.vivify => Some(Refusal::NotStored),
            _ => None,
        };
        if checks.is_some() {
            match (&old, refusal) {
                (Some(old), None) => counters.count_in(old.slab(), SlabEvent::CasHit),
                (Some(old), Some(_)) => counters.count_in(old.slab(), SlabEvent::CasBadValue),
                (None, _) => counters.count(Event::CasMiss),
            }
        }
        if let Some(refusal) = refusal {
            counters.count_in(old.map_or(0, |old| old.slab()), SlabEvent::Set);
            return Err(refusal);
        }

        let joined;
        let mut attributes = shard.fresh_attributes(put.flags, put.expiry, put.new_cas);
        if put.binary_key {
            attributes.marks = Marks::BINARY_KEY;
        }
        if let Some(old) = outdated {
            attributes.marks = attributes.marks.with(Marks::STALE).with(old.header.marks.only(Marks::WON));
            attributes.expiry = old.expiry;
        }
        let value = if let Some(old) = old.filter(|_| put.mode.joins()) {
            let item = shard.item(&old);
            let len = item.len + value.len();
            if !store.fits(key.bytes.len(), len) {
                counters.count_in(old.slab(), SlabEvent::Set);
                return Err(Refusal::NotStored);
            }
            joined = match put.mode {
                Mode::Append => Joined::new(len, item.value.pieces().chain(value.pieces())),
                _ => Joined::new(len, value.pieces().chain(item.value.pieces())),
            };
            (attributes.flags, attributes.expiry, attributes.marks) =
                (old.header.flags, old.expiry, Marks::default());
            joined.value()
        } else {
            value
        };
        let written = shard.write(key, old.map(|old| old.slot), attributes, value);
        let class = written.map_err(|refusal| self.refuse(key, put, refusal))?;
        counters.count_in(slab_id(class), SlabEvent::Set);
        counters.count(Event::Stored);
        Ok(Stored { cas: attributes.cas, len: value.len() })
    }

    /// Turns down a value that cannot be held. After a `set`, the old value would be stale, so it goes.
    #[cold]
    pub fn refuse(&mut self, key: Key, put: Put, refusal: Refusal) -> Refusal {
        self.counters.count(if refusal == Refusal::TooLarge { Event::TooLarge } else { Event::NoMemory });
        let shard = self.locks.shard_of(key);
        if let Some(old) = shard.find(key).filter(|_| put.mode == Mode::Set && put.if_cas.is_none()) {
            shard.remove(old.slot, Removal::Deleted);
        }
        refusal
    }

    pub fn delete(&mut self, key: Key, if_cas: Option<u64>) -> Result<(), Refusal> {
        let found = self.find_to_delete(key, if_cas)?;
        self.counters.count_in(found.slab(), SlabEvent::DeleteHit);
        self.locks.shard_of(key).remove(found.slot, Removal::Deleted);
        Ok(())
    }

    /// The shard stays locked, so what is found holds.
    pub(super) fn find_to_delete(&mut self, key: Key, if_cas: Option<u64>) -> Result<Found, Refusal> {
        self.store().detail.count(key, PrefixCounts { deletes: 1, ..PrefixCounts::default() });
        let shard = self.locks.shard_of(key);
        shard.note_delete(key);
        let refusal = match shard.find(key) {
            Some(found) if !found.fails(if_cas) => return Ok(found),
            Some(_) => Refusal::Exists,
            None => {
                shard.note_absent_delete(key);
                Refusal::NotFound
            }
        };
        self.counters.count(Event::DeleteMiss);
        Err(refusal)
    }

    /// A counter wraps going up, and stops at zero going down.
    pub fn adjust(&mut self, key: Key, adjust: Adjust) -> Result<Counter, Refusal> {
        let shard = self.locks.shard_of(key);
        let old = shard.find(key);
        let (number, width, flags, expiry) = if let Some(old) = &old {
            let item = shard.item(old);
            if item.len > 0 && old.fails(adjust.if_cas) {
                return Err(Refusal::Exists);
            }
            let (width, number) = (item.len, read_counter(item.value).ok_or(Refusal::NotANumber)?);
            shard.note_hit(key, old);
            self.counters
                .count_in(old.slab(), if adjust.up { SlabEvent::IncrHit } else { SlabEvent::DecrHit });
            let number =
                if adjust.up { number.wrapping_add(adjust.by) } else { number.saturating_sub(adjust.by) };
            (number, width, old.header.flags, adjust.touch.unwrap_or(old.expiry))
        } else {
            shard.note_miss(key);
            let Some((number, expiry)) = adjust.initial else {
                self.counters.count(if adjust.up { Event::IncrMiss } else { Event::DecrMiss });
                return Err(Refusal::NotFound);
            };
            self.counters.count(Event::Stored);
            (number, 0, 0, expiry)
        };
        let mut attributes = shard.fresh_attributes(flags, expiry, adjust.new_cas);
        // As in memcached, a number that gets shorter is padded, and one that gets longer is a new item.
        let mut digits = itoa::Buffer::new();
        let digits = digits.format(number);
        attributes.marks =
            old.filter(|_| digits.len() <= width).map_or(attributes.marks, |old| old.header.marks);
        let padded = (digits.len() < width).then(|| format!("{digits:width$}"));
        let value = Value::Inline(padded.as_deref().unwrap_or(digits).as_bytes());
        shard.write(key, old.map(|old| old.slot), attributes, value)?;
        Ok(Counter { number, cas: attributes.cas, expiry_before: old.map(|old| old.expiry) })
    }

    /// Empties the cache after `delay`, an `exptime`; at once if it is not positive.
    pub fn flush(&mut self, delay: i64) {
        self.counters.count(Event::Flush);
        let time = self.expiry(if delay > 0 { delay } else { -1 });
        (0..self.store().shards.len()).for_each(|number| self.locks.shard(number).flush_at(time));
    }
}

/// A counter is decimal digits, with white space before them or anything after white space.
fn read_counter(value: StoredValue) -> Option<u64> {
    let StoredValue::Inline(pieces) = value else { return None };
    let is_space = |byte: &u8| matches!(byte, b' ' | b'\t'..=b'\r');
    let mut bytes = pieces.flatten().copied().skip_while(is_space).peekable();
    bytes.next_if_eq(&b'+');
    let mut digits = bytes.take_while(|byte| !is_space(byte) && *byte != 0).peekable();
    digits.peek()?;
    digits.try_fold(0u64, |number, byte| {
        number.checked_mul(10)?.checked_add(char::from(byte).to_digit(10)?.into())
    })
}
