//! Joins the two parts of an `append` or a `prepend`. A long value is copied a part at a time, without its
//! shard's lock and between other clients' requests.

use std::sync::Arc;

use super::lookup::Source;
use super::{Blocked, Mode, StoreError};
use crate::memory::{self, Blob};
use crate::store::compress::format::Decoder;
use crate::store::value::OwnedValue;
use crate::store::{DetachedValue, Key, Loan, StoreHandle, Value};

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
    _loan: Loan,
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
    /// The new value of an `append` or a `prepend`. Unless it is blocked, the shard stays locked.
    #[inline(never)]
    pub(super) fn concatenate(
        &mut self,
        key: Key,
        mode: Mode,
        source: Source,
        addition: Value,
        earlier: Option<Box<Concatenation>>,
    ) -> Result<Result<OwnedValue, StoreError>, Blocked> {
        let (store, shard) = (self.store(), self.locks.shard_of(key));
        let old = source.value(&shard.items);
        let (old_len, len) = (old.plain_len, old.plain_len + addition.len());
        let attempt = earlier.as_ref().map_or(0, |copy| copy.attempt + 1);
        let current = earlier.filter(|copy| old.clone().matches(&copy.old));
        let (before, after) =
            if mode == Mode::Append { (None, Some(addition)) } else { (Some(addition), None) };
        Ok(match current {
            _ if !store.fits(key.bytes.len(), len) => Err(StoreError::NotStored),
            Some(mut copy) if copy.copied == old_len => {
                after.into_iter().flat_map(Value::segments).for_each(|piece| copy.joined.extend(piece));
                Ok(OwnedValue::Large(Arc::new(copy.joined)))
            }
            Some(copy) => return Err(self.continue_copy(copy, source)),
            None if !memory::has_room_for(len) => Err(StoreError::OutOfMemory),
            None => {
                let may_yield = old_len > MAX_AT_ONCE && attempt < MAX_ATTEMPTS;
                let old = old.detach();
                if let Some(loan) = may_yield.then(|| store.budget.lend(len)).flatten() {
                    let (decoder, mut joined) = (old.decoder(), Blob::default());
                    before.into_iter().flat_map(Value::segments).for_each(|piece| joined.extend(piece));
                    let copy = Concatenation { old, decoder, copied: 0, joined, attempt, _loan: loan };
                    return Err(self.continue_copy(Box::new(copy), source));
                }
                let plain = old.to_plain();
                let parts = before.into_iter().chain([plain.value()]).chain(after);
                Ok(OwnedValue::new(len, parts.flat_map(Value::segments)))
            }
        })
    }

    fn continue_copy(&mut self, mut copy: Box<Concatenation>, source: Source) -> Blocked {
        if let Source::Flash(loaded) = source {
            self.lookups.loads.in_use = Some(loaded);
        }
        self.locks.repay(BYTES_PER_STEP, None);
        self.unlock();
        copy.step();
        self.writes.concatenation = Some(copy);
        Blocked::Yield
    }
}
