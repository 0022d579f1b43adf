//! Takes a value out of a shard's backlog, so that it can be compressed without the shard's lock, and puts it back.

use std::sync::Arc;

use super::codebook::{Codebook, Treatment};
use super::codec::{Effort, Encoder};
use super::format::Prefix;
use super::{Dictionary, MIN_COMPRESSED_LEN};
use crate::family::FamilyId;
use crate::policy::{Residents, Slot};
use crate::store::items::backlog::Queue;
use crate::store::items::content::Content;
use crate::store::shard::Shard;
use crate::store::value::OwnedValue;
use crate::store::{DetachedValue, Key, Store};

pub struct Candidate {
    hash: u64,
    generation: u64,
    pub value: DetachedValue,
}

/// An item that might gain from compression.
pub struct Visit<'a> {
    pub family: FamilyId,
    pub plain_len: usize,
    /// With its family's quick encoder, if it is to be compressed now.
    pub candidate: Option<(Candidate, &'a Arc<Encoder>)>,
}

impl Shard {
    pub(super) fn may_compress(&self, key: Key, len: usize) -> bool {
        len >= MIN_COMPRESSED_LEN
            && !self.hot_keys.contains(key.hash)
            && !self.compression().plain_keys.load().matches(key.bytes)
    }
}

impl Codebook {
    /// Takes the item out of the backlog, unless it has to wait for its family's first training, or for a caller
    /// that takes values of its length.
    pub fn visit(&self, shard: &mut Shard, slot: Slot, max_len: usize, effort: Effort) -> Option<Visit<'_>> {
        let (items, hash) = (&shard.items, shard.items.hash(slot));
        let found = items.at(slot);
        let key = items.arena.key(found.location);
        let value = items.value(&found).filter(|value| {
            shard.may_compress(Key { bytes: &key, hash }, value.plain_len)
                && found.expiry.seconds_left(items.now).is_none_or(|seconds| seconds > 1)
        });
        let Some(value) = value else {
            shard.items.dequeue(slot);
            return None;
        };
        let family = shard.classifier.classify(&key);
        let visit = Visit { family, plain_len: value.plain_len, candidate: None };
        let (used, treatment) = (value.dictionary.map(|used| used.number), self.families.get(&family));
        let offered =
            if let Some(Treatment::Encode(encoder)) = treatment { encoder.dictionary.number } else { 0 };
        let is_hasty = || Prefix::read(value.bytes.clone().segments()).is_some_and(|prefix| prefix.is_hasty);
        // An untrained family has nothing better to offer an item that has a dictionary.
        if used.is_some_and(|used| if used == offered { !is_hasty() } else { offered == 0 }) {
            shard.items.dequeue(slot);
            return None;
        }
        match treatment {
            Some(Treatment::Encode(encoder)) if visit.plain_len <= max_len => {
                let candidate = Candidate { hash, generation: self.generation, value: value.detach() };
                // A hasty attempt may fail, or be abandoned, where a thorough one would succeed.
                if effort.is_hasty() {
                    shard.items.enqueue(slot, Queue::Review)
                } else {
                    shard.items.dequeue(slot)
                }
                return Some(Visit { candidate: Some((candidate, encoder)), ..visit });
            }
            Some(Treatment::Incompressible) => shard.items.dequeue(slot),
            Some(Treatment::Encode(_)) | None => {}
        }
        Some(visit)
    }
}

impl Candidate {
    pub fn shard(&self, store: &Store) -> usize {
        store.shard_of(self.hash)
    }

    /// Does nothing if the item has changed since it was taken. Returns the memory that it has freed, which stays
    /// in the shard's allowance.
    pub fn replace(
        &self,
        store: &Store,
        shard: &mut Shard,
        encoded: &OwnedValue,
        dictionary: &Arc<Dictionary>,
    ) -> Option<usize> {
        // Values from before a drift do better with their old dictionary.
        let is_better = encoded.value().len() <= self.value.bytes.value().len();
        (is_better && store.compression.is_current(self.generation))
            .then(|| shard.recode(self.hash, &self.value, Content::Compressed(encoded.value(), dictionary)))?
    }
}
