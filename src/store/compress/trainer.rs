//! Trains a family's dictionary on random items. The samples last only as long as the training.

use std::sync::Arc;

use super::codebook::Treatment;
use super::codec::{self, Effort, Encoder};
use super::dictionary::MAX_DICTIONARY_LEN;
use super::{Dictionary, MIN_COMPRESSED_LEN, WorkingMemory};
use crate::family::FamilyId;
use crate::memory::release_freed_heap;
use crate::policy::Residents;
use crate::store::{Seconds, Store};

/// Enough to tell whether values compress at all.
pub const PROBE_BYTES: usize = 48 << 10;
const MAX_SAMPLE_BYTES: usize = 2 << 20;
/// Of a longer value, only the start is a sample.
const MAX_SAMPLE_LEN: usize = 8 << 10;
const MAX_VISITS: usize = 100_000;
const VISITS_PER_LOCK: usize = 32;
/// A dictionary is at most this part of its samples, so it is also a small part of its family.
const SAMPLES_PER_DICTIONARY: usize = 12;
/// Short segments suit short records, and long ones suit pages.
const SEGMENT_LENS: [u32; 2] = [200, 1000];
/// One sample in this many is kept out of training, to judge the result.
const HELD_OUT: usize = 12;
/// A new dictionary must beat the current one by this factor.
const MIN_GAIN: f32 = 1.04;
/// Dictionaries take up to one part in this many of the memory.
const DICTIONARY_SHARE: usize = 32;

pub fn dictionary_room(memory_limit: usize) -> usize {
    MAX_DICTIONARY_LEN.max(memory_limit / DICTIONARY_SHARE)
}

pub fn max_sample_bytes(memory_limit: usize) -> usize {
    MAX_SAMPLE_BYTES.min(memory_limit / 64)
}

pub fn working_memory(memory_limit: usize) -> usize {
    max_sample_bytes(memory_limit) + codec::training_memory(max_sample_bytes(memory_limit))
}

/// Trains the family that is most due, unless another thread is training. Returns whether it did.
pub fn train_next(store: &Store, now: Seconds) -> bool {
    let compression = &store.compression;
    let Some(_only_training) = compression.training.try_lock() else { return false };
    let families = compression.families.lock();
    let Some((id, family)) = families.next_to_train(now) else { return false };
    let (generation, current) = (families.generation, Arc::clone(family.encoder()));
    let max_idle = family.drifted_at.map_or(Seconds::MAX, |drifted_at| now.saturating_sub(drifted_at));
    drop(families);

    let verdict = Trainer::new(store, id, max_idle).run(&current.dictionary);
    release_freed_heap();
    let room = dictionary_room(store.memory_limit());
    let new = match &verdict {
        Verdict::Better(bytes) if compression.dictionaries.memory() + bytes.len() <= room => {
            compression.dictionaries.add(id, bytes).map(|added| Arc::new(Encoder::new(added, Effort::Quick)))
        }
        _ => None,
    };
    let (is_new, is_incompressible) = (new.is_some(), matches!(verdict, Verdict::Incompressible));
    let treatment =
        if is_incompressible { Treatment::Incompressible } else { Treatment::Encode(new.unwrap_or(current)) };

    let mut families = compression.families.lock();
    // After a flush the dictionary would hold bytes of values that are gone.
    let is_current = families.generation == generation;
    let Some(family) = families.get_mut(id).filter(|_| is_current) else { return true };
    let has_improved = is_new || (family.is_incompressible() && !is_incompressible);
    family.record_training(treatment, is_new, now);
    compression.publish(&families);
    drop(families);
    if has_improved {
        store.shards.each().for_each(|mut shard| shard.items.review_all());
    }
    true
}

pub enum Verdict {
    Incompressible,
    Unchanged,
    Better(Vec<u8>),
}

/// Values, back to back.
#[derive(Default)]
struct Samples {
    bytes: Vec<u8>,
    lens: Vec<usize>,
}

impl Samples {
    fn stored_len(&self, dictionary: &Arc<Dictionary>) -> usize {
        let (encoder, mut rest, mut output) =
            (Encoder::new(Arc::clone(dictionary), Effort::Light), &self.bytes[..], Vec::new());
        self.lens
            .iter()
            .filter_map(|&len| rest.split_off(..len))
            .for_each(|value| encoder.encode(value, &mut output));
        output.len()
    }

    /// Together, so that what the values have in common counts.
    fn is_compressible(&self) -> bool {
        let mut output = Vec::new();
        Encoder::untrained().encode(&self.bytes, &mut output);
        output.len() < self.bytes.len() - self.bytes.len() / 10
    }
}

#[derive(Default)]
pub struct TrainingSet {
    training: Samples,
    held_out: Samples,
}

impl TrainingSet {
    /// Without those held out.
    pub fn bytes(&self) -> usize {
        self.training.bytes.len()
    }

    pub fn add(&mut self, value: &[u8]) {
        let number = self.training.lens.len() + self.held_out.lens.len();
        let samples = if number % HELD_OUT == 1 { &mut self.held_out } else { &mut self.training };
        let start = &value[..value.len().min(MAX_SAMPLE_LEN)];
        samples.bytes.extend(start);
        samples.lens.push(start.len());
    }

    /// The verdict, if the first samples show that a training would be in vain.
    pub fn probe(&self) -> Option<Verdict> {
        if self.held_out.lens.is_empty() {
            return Some(Verdict::Unchanged);
        }
        (!self.training.is_compressible() && self.bytes() >= PROBE_BYTES / 8)
            .then_some(Verdict::Incompressible)
    }

    pub fn train(&self, current: &Arc<Dictionary>) -> Verdict {
        let Samples { bytes, lens } = &self.training;
        let max_len = MAX_DICTIONARY_LEN.min(bytes.len() / SAMPLES_PER_DICTIONARY);
        let candidates = SEGMENT_LENS
            .into_iter()
            .filter_map(|segment_len| codec::train(bytes, lens, max_len, segment_len));
        let best = candidates
            .map(Dictionary::unnumbered)
            .map(|candidate| (self.held_out.stored_len(&candidate), candidate))
            .min_by_key(|&(len, _)| len);
        match best.filter(|&(len, _)| len as f32 * MIN_GAIN < self.held_out.stored_len(current) as f32) {
            Some((_, dictionary)) => Verdict::Better(dictionary.bytes().to_vec()),
            None => Verdict::Unchanged,
        }
    }
}

struct Trainer<'a> {
    store: &'a Store,
    family: FamilyId,
    /// Items that have been idle for longer are not sampled.
    max_idle: Seconds,
    /// An item sampled twice would seem to compress, and be held out of a training that has it.
    sampled: foldhash::HashSet<u64>,
    visits: usize,
    set: TrainingSet,
}

impl<'a> Trainer<'a> {
    fn new(store: &'a Store, family: FamilyId, max_idle: Seconds) -> Self {
        let (sampled, set) = Default::default();
        Self { store, family, max_idle, sampled, visits: 0, set }
    }

    fn run(mut self, current: &Arc<Dictionary>) -> Verdict {
        self.sample(PROBE_BYTES);
        if let Some(verdict) = self.set.probe() {
            return verdict;
        }
        let (limit, mut memory) = (self.store.memory_limit(), WorkingMemory::new(&self.store.compression));
        memory.set(working_memory(limit));
        self.set.training.bytes.reserve_exact(max_sample_bytes(limit));
        self.sample(max_sample_bytes(limit));
        self.set.train(current)
    }

    fn sample(&mut self, wanted_bytes: usize) {
        let max_visits = MAX_VISITS.min(2 * self.store.usage().items);
        while self.set.bytes() < wanted_bytes && self.visits < max_visits {
            self.visit_shard();
            self.visits += VISITS_PER_LOCK;
            crate::time::yield_now();
        }
    }

    fn visit_shard(&mut self) {
        let shard = &mut *self.store.shards.lock(fastrand::usize(..self.store.shards()));
        let items = &shard.items;
        for _ in 0..VISITS_PER_LOCK.min(items.count()) {
            let found = items.at(fastrand::usize(..items.count()));
            let key = items.arena.key(found.location);
            if let Some(value) = items.value(&found).filter(|value| value.plain_len >= MIN_COMPRESSED_LEN)
                && found.header.idle_for(items.now) <= self.max_idle
                && shard.classifier.classify(&key) == self.family
                && !self.store.compression.plain_keys.load().matches(&key)
                && self.sampled.insert(items.hash(found.slot))
            {
                self.set.add(&value.start(MAX_SAMPLE_LEN));
            }
        }
    }
}
