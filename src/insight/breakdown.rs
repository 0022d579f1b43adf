//! Traffic and memory, by key family and by prefix.

use std::collections::BTreeMap;

use super::families::{self, FamilyReport};
use super::prefixes::{self, PrefixReport};
use crate::store::Store;

const POLLED_ITEMS: usize = 16_384;

/// A copy of the counts, so that the store can be polled without the insight's lock.
pub struct Breakdown {
    pub families: BTreeMap<String, FamilyReport>,
    pub prefixes: BTreeMap<String, PrefixReport>,
}

impl Breakdown {
    /// Memory comes from a poll of the store's items.
    pub fn with_memory(mut self, store: &Store) -> Self {
        let templates = store.families.templates().get().unwrap_or_default();
        store.poll(POLLED_ITEMS, |item| {
            families::add_item(&mut self.families, &templates, &item);
            prefixes::add_item(&mut self.prefixes, &item);
        });
        self
    }
}
