//! The background task. Each step gathers a batch, trains what is due, and compresses the batch.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::codec::{Effort, Encoder};
use super::dictionary::MAX_DICTIONARY_LEN;
use super::families::Family;
use super::gather::{Batch, Candidate, Cursors};
use super::hot::HotItems;
use super::trainer::{Trainer, Verdict};
use super::{Dictionary, format};
use crate::family::{FamilyId, KeyPatterns};
use crate::memory::{self, release_freed_heap};
use crate::store::items::content::Content;
use crate::store::{Seconds, Store};
use crate::time;

/// Nothing is compressed while less of the memory is in use.
const MIN_FULLNESS: f32 = 2.0 / 3.0;
const PAUSE: Duration = Duration::from_millis(25);
const IDLE_PAUSE: Duration = Duration::from_millis(100);
/// After a search that found nothing, the pause is this many times as long as the search.
const BACKOFF: u32 = 200;
/// Dictionaries take up to one part in this many of the memory.
const DICTIONARY_SHARE: usize = 32;
/// A family is forgotten after this long without writes. Its items keep their dictionary.
const MAX_FAMILY_IDLE: Seconds = 600;
/// The least effort for a backlog of over this share of the memory, beyond what free memory covers.
const EFFORTS: [(f32, Effort); 3] = [(0.06, Effort::Quick), (0.03, Effort::Light), (0.01, Effort::Normal)];

#[derive(Default)]
pub struct Compressor {
    excluded: KeyPatterns,
    generation: u64,
    families: BTreeMap<FamilyId, Family>,
    hot: HotItems,
    cursors: Cursors,
    /// Of recent candidates.
    mean_len: f32,
    min_priority: f32,
    /// Nothing is compressed, and nothing is about to be.
    is_idle: bool,
}

impl Compressor {
    pub fn new(excluded: KeyPatterns) -> Self {
        Self { excluded, ..Self::default() }
    }

    /// Forgets what it has learned of the values.
    pub fn reset(&mut self) {
        *self = Self::new(self.excluded.clone());
    }

    /// Returns how long to pause before the next step.
    pub fn step(&mut self, store: &Store, now: Seconds) -> Duration {
        let (compression, started) = (&store.compression, time::now());
        let generation = compression.generation.load(Relaxed);
        if generation != self.generation {
            self.reset();
            self.generation = generation;
        }
        let fullness = if memory::is_short() { 1.0 } else { store.budget.fullness() };
        // An empty cache should not have its locks taken ten times a second.
        let shards =
            store.shards.each().take(if self.is_idle && fullness < MIN_FULLNESS { 0 } else { usize::MAX });
        let (backlog, compressed) = shards.fold((0, 0), |(backlog, compressed), shard| {
            (backlog + shard.items.pending.count(), compressed + shard.items.dictionaries.savings.items)
        });
        self.is_idle = compressed == 0 && fullness < MIN_FULLNESS && store.flash.is_none();
        compression.backlog.store(if fullness < MIN_FULLNESS { 0 } else { backlog }, Relaxed);
        if compressed > 0 {
            self.hot.step(store, now);
        }
        self.families.retain(|_, family| now < family.last_seen + MAX_FAMILY_IDLE);
        self.report_memory(store, 0);
        if fullness < MIN_FULLNESS {
            return IDLE_PAUSE;
        }

        let urgency = backlog as f32 * self.mean_len / store.memory_limit() as f32 - 2.0 * (1.0 - fullness);
        let effort = EFFORTS
            .iter()
            .find(|&&(least, _)| urgency > least)
            .map_or(Effort::Thorough, |&(_, effort)| effort);
        let (mut candidates, has_more) = self.gather(store, effort, now);
        let pause = match (candidates.is_empty(), has_more) {
            (true, _) if self.families.values().all(|family| family.is_incompressible) => {
                IDLE_PAUSE.max(time::since(started) * BACKOFF)
            }
            (_, true) => Duration::ZERO,
            (_, false) => PAUSE,
        };
        self.train_one(store, now);
        candidates.sort_by_key(|candidate| candidate.family);
        for of_family in candidates.chunk_by(|one, next| one.family == next.family) {
            self.compress(store, of_family, effort, now);
        }
        pause
    }

    fn max_batch_bytes(store: &Store) -> usize {
        (store.memory_limit() / 256).clamp(16 << 10, 512 << 10)
    }

    fn report_memory(&self, store: &Store, for_training: usize) {
        let is_at_work = self.families.values().any(|family| !family.is_incompressible);
        let for_batches = if is_at_work { Encoder::MEMORY + Self::max_batch_bytes(store) } else { 0 };
        store.compression.working_memory.store(self.hot.memory() + for_batches + for_training, Relaxed);
    }

    /// Also returns whether more are waiting.
    fn gather(&mut self, store: &Store, effort: Effort, now: Seconds) -> (Vec<Candidate>, bool) {
        let mut batch = Batch {
            candidates: Vec::new(),
            bytes: 0,
            max_bytes: Self::max_batch_bytes(store),
            visits: 0,
            priorities: Vec::new(),
            min_priority: if effort == Effort::Quick { self.min_priority } else { 0.0 },
            families: &mut self.families,
            hot: &self.hot,
            excluded: &self.excluded,
            now,
        };
        batch.add_pending(store, &mut self.cursors);
        if !batch.candidates.is_empty() {
            self.mean_len += (batch.bytes as f32 / batch.visits as f32 - self.mean_len) / 4.0;
            // While even the quickest effort falls behind, the better half goes first.
            let middle = batch.priorities.len() / 2;
            self.min_priority = *batch.priorities.select_nth_unstable_by(middle, f32::total_cmp).1;
        } else {
            self.min_priority = 0.0;
        }
        match effort {
            Effort::Quick | Effort::Light => self.cursors.request_review(),
            Effort::Normal => {}
            Effort::Thorough => batch.add_reviewed(store, &mut self.cursors),
        }
        let has_more = batch.is_full();
        (batch.candidates, has_more)
    }

    fn train_one(&mut self, store: &Store, now: Seconds) {
        let Some((&id, family)) = self.families.iter().find(|(_, family)| family.is_training_due(now)) else {
            return;
        };
        let dictionaries = &store.compression.dictionaries;
        // After a restart, the family's items still have theirs.
        let restored = || dictionaries.alive().into_iter().find(|dictionary| dictionary.family == id);
        let current = Some(Arc::clone(&family.dictionary))
            .filter(|current| current.number > 0)
            .or_else(restored)
            .unwrap_or_else(Dictionary::empty);
        let max_idle = family.drifted_at.map_or(Seconds::MAX, |drifted_at| now - drifted_at);
        let verdict = Trainer::new(store, id, &self.excluded, max_idle)
            .run(&current, |bytes| self.report_memory(store, bytes));
        release_freed_heap();

        let Some(family) = self.families.get_mut(&id) else { return };
        let was_incompressible =
            std::mem::replace(&mut family.is_incompressible, matches!(verdict, Verdict::Incompressible));
        let has_room = |len: usize| {
            dictionaries.memory() + len <= MAX_DICTIONARY_LEN.max(store.memory_limit() / DICTIONARY_SHARE)
        };
        let new = match verdict {
            Verdict::Better(bytes) if has_room(bytes.len()) => dictionaries.add(id, &bytes),
            _ => None,
        };
        if new.is_some() || (was_incompressible && !family.is_incompressible) {
            self.cursors.request_review();
        }
        family.record_training(new.is_some(), now);
        family.dictionary =
            if family.is_incompressible { Dictionary::empty() } else { new.unwrap_or(current) };
    }

    /// The candidates are all of one family.
    fn compress(&mut self, store: &Store, candidates: &[Candidate], effort: Effort, now: Seconds) {
        let Some(family) =
            self.families.get_mut(&candidates[0].family).filter(|family| !family.is_incompressible)
        else {
            return;
        };
        let mut encoder = Encoder::new(Arc::clone(&family.dictionary), effort);
        for Candidate { hash, value: old, .. } in candidates {
            let plain = old.to_plain();
            let (plain_len, encoded) = (plain.value().len(), format::encode(plain.value(), &mut encoder));
            if old.dictionary.is_none() {
                family.record_outcome(
                    effort,
                    plain_len,
                    encoded.as_ref().map_or(plain_len, |encoded| encoded.value().len()),
                    now,
                );
            }
            // Values from before a drift do better with their old dictionary.
            if let Some(encoded) = encoded.filter(|encoded| encoded.value().len() <= old.bytes.value().len())
            {
                let mut shard = store.shards.lock(store.shard_of(*hash));
                if store.compression.generation.load(Relaxed) == self.generation {
                    shard.recode(*hash, old, Content::Compressed(encoded.value(), &encoder.dictionary));
                }
            }
            // A worker may be waiting for this core.
            time::yield_now();
        }
    }
}
