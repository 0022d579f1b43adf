//! `append` and `prepend`. A long value is copied a part at a time, without its
//! shard's lock and between other clients' requests.

use super::lookup::Source;
use super::put::Stored;
use super::{Blocked, Mode, Put, StoreError};
use crate::memory::{self, Blob};
use crate::store::compress::format::Decoder;
use crate::store::value::OwnedValue;
use crate::store::{DetachedValue, Event, Key, Loan, StoreHandle, Value};

/// The default `-I`. Such a value is decoded and copied in about a millisecond.
const MAX_AT_ONCE: usize = 1 << 20;
const BYTES_PER_STEP: usize = 256 << 10;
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
    /// Without one, it is copied at once.
    loan: Option<Loan>,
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
        let (store, shard) = (self.store(), self.locks.shard_of(key));
        let (old, source) = self.lookups.find_with_value(shard, key)?.unzip();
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

        let attempt = earlier.as_ref().map_or(0, |copy| copy.attempt + 1);
        let mut copy = match earlier.filter(|copy| value.clone().matches(&copy.old)) {
            Some(copy) => copy,
            None if !memory::has_room_for(old_len + sent_len) => {
                return Ok(Err(self.refuse(key, put, StoreError::OutOfMemory)));
            }
            None => {
                let may_yield = old_len > MAX_AT_ONCE && attempt < MAX_ATTEMPTS;
                let loan = may_yield.then(|| store.budget.lend(old_len + sent_len)).flatten();
                let (old, mut joined) = (value.detach(), Blob::default());
                extend(&mut joined, Mode::Prepend);
                Box::new(Concatenation { decoder: old.decoder(), old, copied: 0, joined, attempt, loan })
            }
        };
        while copy.copied < old_len && copy.loan.is_none() {
            copy.step();
        }
        if copy.copied < old_len {
            if let Some(Source::Flash(loaded)) = source {
                self.lookups.loads.put_back(loaded.ticket, loaded.value);
            }
            self.locks.repay(BYTES_PER_STEP, None);
            self.unlock();
            self.writes.concatenation.insert(copy).step();
            return Err(Blocked::Yield);
        }
        extend(&mut copy.joined, Mode::Append);
        let joined = OwnedValue::from(std::mem::take(&mut copy.joined));
        // The item takes over the loan's memory.
        drop(copy);
        self.counters.add(Event::FlashHit, matches!(source, Some(Source::Flash(_))).into());
        Ok(self.put_over(key, old, put, Ok(joined.value()), sent_len))
    }
}
