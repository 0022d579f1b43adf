//! `append` and `prepend`. A long value is copied a part at a time, without its
//! shard's lock and between other clients' requests.

use super::lookup::Source;
use super::put::Stored;
use super::{Blocked, Mode, Put, StoreError};
use crate::memory::{self, Blob};
use crate::store::compress::format::Decoder;
use crate::store::value::OwnedValue;
use crate::store::{DetachedValue, Event, Key, StoreHandle, Value};

/// A value of the default `-I` is decoded and copied in about a millisecond. The tests' values are shorter.
const MAX_AT_ONCE: usize = if cfg!(test) { 64 << 10 } else { 1 << 20 };
const BYTES_PER_STEP: usize = MAX_AT_ONCE / 2;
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

impl Concatenation {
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
        if !is_started && self.repay_before_copy(key) {
            return Err(Blocked::Yield);
        }
        let shard = self.locks.shard_of(key);
        self.lookups.events.is_repeat = is_started;
        let found = self.lookups.find_with_value(shard, key);
        self.lookups.events.is_repeat = false;
        let (old, source) = found?.unzip();
        let (old, earlier) = (old.as_ref(), self.writes.concatenation.take());
        let value = source.as_ref().map(|source| source.value(&shard.items));
        let (old_len, sent_len) = (value.as_ref().map_or(0, |value| value.plain_len), addition.len());
        let fits =
            store.fits(key.bytes.len(), old_len + sent_len).then_some(addition).ok_or(StoreError::NotStored);
        let checked = put.check(old).and(fits);
        let (Some(value), Ok(_)) = (value, checked) else {
            return Ok(self.put_over(key, old, put, checked, sent_len));
        };
        let extend = |blob: &mut Blob, mode| {
            addition.segments().filter(|_| put.mode == mode).for_each(|piece| blob.extend(piece))
        };

        let len = old_len + sent_len;
        let attempt = earlier.as_ref().map_or(0, |copy| copy.attempt + 1);
        let mut copy = match earlier.filter(|copy| value.clone().matches(&copy.old)) {
            Some(copy) => copy,
            None if !memory::has_room_for(len) => {
                return Ok(Err(self.refuse(key, put, StoreError::OutOfMemory)));
            }
            None => {
                let (old, mut joined) = (value.detach(), Blob::default());
                extend(&mut joined, Mode::Prepend);
                Box::new(Concatenation { decoder: old.decoder(), old, copied: 0, joined, attempt, len })
            }
        };
        let has_buffer = is_started || len <= self.writes.spare_buffer;
        let is_in_parts = old_len > MAX_AT_ONCE && copy.attempt < MAX_ATTEMPTS && has_buffer;
        while copy.copied < old_len && !is_in_parts {
            copy.step();
        }
        if copy.copied < old_len {
            if let Some(Source::Flash(loaded)) = source {
                self.lookups.loads.put_back(loaded.ticket, loaded.value);
            }
            self.unlock();
            self.writes.concatenation.insert(copy).step();
            return Err(Blocked::Yield);
        }
        extend(&mut copy.joined, Mode::Append);
        let joined = OwnedValue::from(std::mem::take(&mut copy.joined));
        drop(copy);
        if let Some(old) = old.filter(|_| is_in_parts && store.evicts) {
            // Evicting at once for a value that was compressed, or on flash, would hold the lock too long.
            let growth = Blob::memory_for(len).saturating_sub(shard.items.memory_at(old.location) as usize);
            shard.allowance.set(shard.allowance.bytes() + growth);
        }
        self.counters.add(Event::FlashHit, matches!(source, Some(Source::Flash(_))).into());
        Ok(self.put_over(key, old, put, Ok(joined.value()), sent_len))
    }

    /// Maintenance repays the growth of a long value, and so does the next copy of one, a part at a time. Returns
    /// whether it did.
    fn repay_before_copy(&mut self, key: Key) -> bool {
        let (budget, items) = (&self.store().budget, &self.locks.shard_of(key).items);
        let owed = budget.overdraft();
        if owed > BYTES_PER_STEP && items.find(key).is_some_and(|found| items.value_len(&found) > MAX_AT_ONCE)
        {
            self.locks.repay(BYTES_PER_STEP, None);
            return budget.overdraft() < owed;
        }
        false
    }
}
