//! Compresses the values that are still plain when they go to flash.

use std::sync::Arc;

use foldhash::HashMap;

use super::codec::{Effort, Encoder};
use super::{Dictionary, format};
use crate::family::{FamilyId, KeyPatterns};
use crate::store::DetachedValue;
use crate::store::Store;

/// Each takes 32 KiB, and holds a dictionary.
const MAX_ENCODERS: usize = 16;

/// After this many of a family's values have failed in a row, only one in this many is tried.
const MAX_FAILURES: u32 = 32;

const MAX_FAMILIES: usize = 1024;

pub struct QuickEncoder {
    excluded: KeyPatterns,
    failures: HashMap<FamilyId, u32>,
}

impl QuickEncoder {
    pub fn new(excluded: KeyPatterns) -> Self {
        Self { excluded, failures: HashMap::default() }
    }

    /// Returns the compressed form of each value, where that pays. A value without a family is left as it is.
    pub fn encode_all<'a>(
        &mut self,
        store: &Store,
        values: impl Iterator<Item = (&'a [u8], Option<FamilyId>, &'a DetachedValue)>,
    ) -> Vec<Option<DetachedValue>> {
        if self.failures.len() > MAX_FAMILIES {
            self.failures.clear();
        }
        let (dictionaries, mut encoders) = (store.compression.dictionaries.alive(), HashMap::default());
        let encode = |(key, family, value): (&[u8], Option<FamilyId>, &DetachedValue)| {
            let family = family.filter(|_| !self.excluded.matches(key))?;
            let failures = self.failures.entry(family).or_default();
            *failures = failures.wrapping_add(1);
            if *failures > MAX_FAILURES && !failures.is_multiple_of(MAX_FAILURES) {
                return None;
            }
            let trained = dictionaries.iter().rfind(|dictionary| dictionary.family == family);
            let number = trained.map_or(0, |dictionary| dictionary.number);
            if encoders.len() >= MAX_ENCODERS && !encoders.contains_key(&number) {
                encoders.clear();
            }
            let encoder = encoders.entry(number).or_insert_with(|| {
                Encoder::new(trained.map_or_else(Dictionary::empty, Arc::clone), Effort::Quick)
            });
            let bytes = format::encode(value.bytes.value(), encoder)?;
            *failures = 0;
            Some(DetachedValue { bytes, dictionary: Some(Arc::clone(&encoder.dictionary)) })
        };
        values.map(encode).collect()
    }
}
