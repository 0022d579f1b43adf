//! `incr` and `decr`.

use super::lookup::Source;
use super::{Blocked, StoreError};
use crate::store::items::Found;
use crate::store::items::content::Content;
use crate::store::warm_up::Intent;
use crate::store::{Event, Expiry, Key, MAX_INLINE_VALUE, SlabEvent, StoreHandle, StoredValue, Value};

/// An increment or a decrement.
#[derive(Clone, Copy)]
pub struct IncrDecr {
    pub up: bool,
    pub by: u64,
    pub if_cas: Option<u64>,
    /// The initial value and expiry of a missing counter.
    pub initial: Option<(u64, Expiry)>,
    pub touch: Option<Expiry>,
    pub new_cas: Option<u64>,
}

impl IncrDecr {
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

impl StoreHandle<'_> {
    /// A counter wraps going up, and stops at zero going down.
    pub fn incr_decr(
        &mut self,
        key: Key,
        incr_decr: IncrDecr,
    ) -> Result<Result<Counter, StoreError>, Blocked> {
        self.await_sources(key, Intent::Update)?;
        self.require_room(key, 0)?;
        self.remove_if_being_deleted(key);
        let old = self.lookups.find_with_value(self.locks.shard_of(key), key)?;
        Ok(self.count(key, old, incr_decr))
    }

    fn count(
        &mut self,
        key: Key,
        old: Option<(Found, Source)>,
        incr_decr: IncrDecr,
    ) -> Result<Counter, StoreError> {
        let shard = self.locks.shard_of(key);
        let (number, width, flags, expiry) = if let Some((old, source)) = &old {
            self.counters.add(Event::FlashHit, old.header.form.is_stub().into());
            let value = source.value(&shard.items);
            if value.plain_len > 0 && old.cas_differs(incr_decr.if_cas) {
                return Err(StoreError::Exists);
            }
            let (width, number) = (value.plain_len, read_counter(value).ok_or(StoreError::NotANumber)?);
            shard.record_hit(key, old, false, true);
            self.counters
                .count_in(old.slab(), if incr_decr.up { SlabEvent::IncrHit } else { SlabEvent::DecrHit });
            let number = if incr_decr.up {
                number.wrapping_add(incr_decr.by)
            } else {
                number.saturating_sub(incr_decr.by)
            };
            (number, width, old.header.flags, incr_decr.touch.unwrap_or(old.expiry))
        } else {
            shard.record_miss(key, true, self.micros);
            let Some((number, expiry)) = incr_decr.initial else {
                self.counters.count(if incr_decr.up { Event::IncrMiss } else { Event::DecrMiss });
                return Err(StoreError::NotFound);
            };
            self.counters.count(Event::Stored);
            (number, 0, 0, expiry)
        };
        let old = old.map(|(old, _)| old);
        let mut attributes = shard.fresh_attributes(flags, expiry, incr_decr.new_cas);
        // As in memcached, a number that gets shorter is padded, and one that gets longer is a new item.
        let mut digits = itoa::Buffer::new();
        let digits = digits.format(number);
        attributes.marks =
            old.filter(|_| digits.len() <= width).map_or(attributes.marks, |old| old.header.marks);
        let padded = (digits.len() < width).then(|| format!("{digits:width$}"));
        let value = Value::Inline(padded.as_deref().unwrap_or(digits).as_bytes());
        self.write(key, old.map(|old| old.slot), attributes, Content::Plain(value))?;
        Ok(Counter { number, cas: attributes.cas, expiry_before: old.map(|old| old.expiry) })
    }
}

/// A counter is decimal digits, with white space before them or anything after white space.
fn read_counter(value: StoredValue) -> Option<u64> {
    match value {
        _ if value.plain_len > MAX_INLINE_VALUE => None,
        StoredValue { bytes, dictionary: None, .. } => parse_counter(bytes.segments()),
        compressed => parse_counter(compressed.into_plain().value().segments()),
    }
}

fn parse_counter<'a>(segments: impl Iterator<Item = &'a [u8]>) -> Option<u64> {
    let is_space = |byte: &u8| matches!(byte, b' ' | b'\t'..=b'\r');
    let mut bytes = segments.flatten().copied().skip_while(is_space).peekable();
    bytes.next_if_eq(&b'+');
    let mut digits = bytes.take_while(|byte| !is_space(byte) && *byte != 0).peekable();
    digits.peek()?;
    digits.try_fold(0u64, |number, byte| {
        number.checked_mul(10)?.checked_add(char::from(byte).to_digit(10)?.into())
    })
}
