//! Compresses values outside any store, as one with a given memory limit would.

use std::sync::Arc;

use super::codec::{Effort, Encoder};
use super::compressor::max_batch_bytes;
use super::families::MIN_NEW_BYTES;
use super::trainer::{self, PROBE_BYTES, TrainingSet, Verdict};
use super::{BACKLOG_SHARE, Dictionaries, Dictionary, MIN_COMPRESSED_LEN, format};
use crate::store::value::OwnedValue;

pub struct Trial {
    memory_limit: usize,
    dictionaries: Dictionaries,
    /// Keeps the dictionaries alive.
    in_use: Vec<Arc<Dictionary>>,
    has_compressed: bool,
}

/// How one family's values are stored.
pub struct Outcome {
    /// The first this many were samples for the dictionary, and so may compress better than others would.
    pub trained_on: usize,
    pub stored_lens: Vec<usize>,
}

impl Trial {
    pub fn new(memory_limit: usize) -> Self {
        Self {
            memory_limit,
            dictionaries: Dictionaries::default(),
            in_use: Vec::new(),
            has_compressed: false,
        }
    }

    /// Takes one family's values, in random order, and trains on up to `max_trained` of them. The room for
    /// dictionaries goes to the families that come first.
    pub fn compress(&mut self, values: &[&[u8]], max_trained: usize) -> Outcome {
        let (verdict, trained_on) = self.train(&values[..max_trained]);
        let dictionary = match verdict {
            Verdict::Incompressible => None,
            Verdict::Unchanged => Some(Dictionary::empty()),
            Verdict::Better(bytes) => Some(self.add_dictionary(&bytes).unwrap_or_else(Dictionary::empty)),
        };
        self.has_compressed |= dictionary.is_some() && !values.is_empty();
        let encoder = dictionary.map(|dictionary| Encoder::new(dictionary, Effort::Thorough));
        let stored_len = |&value: &&[u8]| {
            let encoder = encoder.as_ref().filter(|_| value.len() >= MIN_COMPRESSED_LEN)?;
            let plain = OwnedValue::new(value.len(), std::iter::once(value));
            format::encode(plain.value(), encoder).map(|encoded| encoded.value().len())
        };
        Outcome {
            trained_on,
            stored_lens: values.iter().map(|value| stored_len(value).unwrap_or(value.len())).collect(),
        }
    }

    /// Also returns how many of the values it has taken.
    fn train(&self, values: &[&[u8]]) -> (Verdict, usize) {
        if values.iter().map(|value| value.len()).sum::<usize>() < MIN_NEW_BYTES {
            return (Verdict::Unchanged, 0);
        }
        let (mut set, mut rest) = (TrainingSet::default(), values.iter());
        let mut fill = |set: &mut TrainingSet, bytes| {
            while set.bytes() < bytes
                && let Some(value) = rest.find(|value| value.len() >= MIN_COMPRESSED_LEN)
            {
                set.add(value);
            }
        };
        fill(&mut set, PROBE_BYTES);
        if let Some(verdict) = set.probe() {
            return (verdict, 0);
        }
        fill(&mut set, trainer::max_sample_bytes(self.memory_limit));
        (set.train(&Dictionary::empty()), values.len() - rest.len())
    }

    fn add_dictionary(&mut self, bytes: &[u8]) -> Option<Arc<Dictionary>> {
        let has_room =
            self.dictionaries.memory() + bytes.len() <= trainer::dictionary_room(self.memory_limit);
        let dictionary = has_room.then(|| self.dictionaries.add(0, bytes))??;
        self.in_use.push(Arc::clone(&dictionary));
        Some(dictionary)
    }

    /// What compression itself takes of the limit: dictionaries, encoders, a batch and a training.
    pub fn memory(&self) -> usize {
        let working =
            Encoder::MEMORY + max_batch_bytes(self.memory_limit) + trainer::working_memory(self.memory_limit);
        self.dictionaries.memory()
            + self.in_use.len() * Encoder::QUICK_MEMORY
            + if self.has_compressed { working } else { 0 }
    }

    /// The memory of the values that a full cache leaves plain.
    pub fn backlog(&self) -> usize {
        self.memory_limit / BACKLOG_SHARE
    }
}
