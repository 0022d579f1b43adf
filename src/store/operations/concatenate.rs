//! `append` and `prepend`. A long value is copied a part at a time, without its shard's lock and between
//! other clients' requests.

use super::lookup::Source;
use super::put::Stored;
use super::{Blocked, Mode, Put, StoreError};
use crate::memory::{self, Blob};
use crate::store::compress::format::Decoder;
use crate::store::items::Found;
use crate::store::items::content::Content;
use crate::store::value::OwnedValue;
use crate::store::{DetachedValue, Event, Key, StoreHandle, StoredValue, Value};

/// A value of the default `-I` is decoded and copied in about a millisecond. The tests' values are shorter.
const MAX_AT_ONCE: usize = if cfg!(test) { 64 << 10 } else { 1 << 20 };
const BYTES_PER_STEP: usize = MAX_AT_ONCE / 2;
/// Evicting small items takes far longer than copying as many bytes.
const EVICTED_PER_STEP: usize = BYTES_PER_STEP / 16;
/// After the item has changed under this many copies, it is copied under the lock.
const MAX_ATTEMPTS: usize = 3;

/// A copy in progress.
pub struct Concatenation {
    old: DetachedValue,
    decoder: Option<Decoder>,
    /// Plain bytes of `old`.
    copied: usize,
    joined: Blob,
    attempt: usize,
    /// The length that `joined` will have.
    pub len: usize,
}

fn join_at_once(mode: Mode, old: StoredValue, addition: Value) -> OwnedValue {
    let (len, old) = (old.plain_len + addition.len(), old.into_plain());
    let (first, second) =
        if mode == Mode::Append { (old.value(), addition) } else { (addition, old.value()) };
    OwnedValue::new(len, first.segments().chain(second.segments()))
}

impl Concatenation {
    fn start(mode: Mode, old: StoredValue, addition: Value, attempt: usize) -> Box<Self> {
        let (len, old, mut joined) = (old.plain_len + addition.len(), old.detach(), Blob::default());
        addition.segments().filter(|_| mode == Mode::Prepend).for_each(|piece| joined.extend(piece));
        Box::new(Self { decoder: old.decoder(), old, copied: 0, joined, attempt, len })
    }

    fn finish(mut self, mode: Mode, addition: Value) -> OwnedValue {
        addition.segments().filter(|_| mode == Mode::Append).for_each(|piece| self.joined.extend(piece));
        self.joined.into()
    }

    /// Copies from the old value.
    fn step(&mut self) {
        let start = self.joined.len();
        match (&mut self.decoder, self.old.bytes.value()) {
            (Some(decoder), _) => {
                let plain = decoder.take(BYTES_PER_STEP).expect("a value was checked when it was stored");
                plain.runs_from(0).for_each(|run| self.joined.extend(run));
            }
            (None, old) => {
                self.joined.extend(&old.range(self.copied..old.len().min(self.copied + BYTES_PER_STEP)))
            }
        }
        self.copied += self.joined.len() - start;
    }
}

impl StoreHandle<'_> {
    #[inline(never)]
    pub(super) fn concatenate(
        &mut self,
        key: Key,
        put: Put,
        addition: Value,
    ) -> Result<Result<Stored, StoreError>, Blocked> {
        let (store, is_started) = (self.store(), self.writes.concatenation.is_some());
        // A copy in progress has its memory.
        if !is_started {
            let items = &self.locks.shard_of(key).items;
            let old_len = items.find(key).map_or(0, |found| items.value_len(&found));
            self.require_room(key, old_len + addition.len())?;
            if old_len > MAX_AT_ONCE && self.repay_before_copy() {
                return Err(Blocked::Yield);
            }
        }
        self.remove_if_being_deleted(key);
        let shard = self.locks.shard_of(key);
        self.lookups.events.is_repeat = is_started;
        let found = self.lookups.find_with_value(shard, key);
        self.lookups.events.is_repeat = false;
        let (old, source) = found?.unzip();
        let (old, earlier) = (old.as_ref(), self.writes.concatenation.take());
        let value = source.as_ref().map(|source| source.value(&shard.items));
        let (old_len, sent_len) = (value.as_ref().map_or(0, |value| value.plain_len), addition.len());
        let len = old_len + sent_len;
        let checked = put.check(old).and(
            store
                .fits(key.bytes.len(), len)
                .then_some((Content::Plain(addition), sent_len))
                .ok_or(StoreError::NotStored),
        );
        let (Some(found), Some(value), Ok(_)) = (old, value, checked) else {
            return Ok(self.put_over(key, old, put, checked, sent_len));
        };
        let attempt = earlier.as_ref().map_or(0, |copy| copy.attempt + 1);
        let may_yield = old_len > MAX_AT_ONCE
            && attempt < MAX_ATTEMPTS
            && (is_started || len <= self.writes.spare_buffer);
        let joined = match earlier.filter(|copy| value.clone().matches(&copy.old)) {
            Some(copy) if copy.copied == old_len => {
                self.overdraw_for_growth(key, found, len);
                copy.finish(put.mode, addition)
            }
            Some(copy) => return Err(self.copy_part(copy, source)),
            None if !memory::has_room_for(len) => {
                return Ok(Err(self.refuse(key, put, StoreError::OutOfMemory)));
            }
            None if may_yield => {
                let copy = Concatenation::start(put.mode, value, addition, attempt);
                return Err(self.copy_part(copy, source));
            }
            None => join_at_once(put.mode, value, addition),
        };
        self.counters.add(Event::FlashHit, found.header.form.is_stub().into());
        Ok(self.put_over(key, old, put, Ok((Content::Plain(joined.value()), len)), sent_len))
    }

    fn copy_part(&mut self, copy: Box<Concatenation>, source: Option<Source>) -> Blocked {
        if let Some(Source::Flash(loaded)) = source {
            self.lookups.loads.put_back(loaded.ticket, loaded.value);
        }
        self.unlock();
        self.writes.concatenation.insert(copy).step();
        Blocked::Yield
    }

    /// Evicting at once for a long value that was compressed, or on flash, would hold the lock too long.
    fn overdraw_for_growth(&mut self, key: Key, old: &Found, len: usize) {
        if self.store().evicts {
            let shard = self.locks.shard_of(key);
            let growth = Blob::memory_for(len).saturating_sub(shard.items.memory_at(old.location) as usize);
            shard.allowance.set(shard.allowance.bytes() + growth);
        }
    }

    /// Maintenance repays that, and so does the next copy of a long value, a part at a time. Returns whether it did.
    fn repay_before_copy(&mut self) -> bool {
        let budget = &self.store().budget;
        let owed = budget.overdraft();
        if owed > BYTES_PER_STEP {
            self.locks.repay(EVICTED_PER_STEP, None);
            self.locks.hand_over();
            return budget.overdraft() < owed;
        }
        false
    }
}
