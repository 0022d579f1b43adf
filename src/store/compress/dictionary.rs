//! Dictionaries, and who uses them. One lives for as long as an item or the compressor refers to it.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::format::Prefix;
use crate::family::FamilyId;

/// An item has seven bits for the number.
pub const MAX_DICTIONARIES: usize = 128;
/// LZ4 cannot refer further back.
pub const MAX_DICTIONARY_LEN: usize = 64 << 10;

pub struct Dictionary {
    /// Zero is the empty dictionary.
    pub number: u8,
    /// The family that it was trained on.
    pub family: FamilyId,
    bytes: Box<[u8]>,
}

impl Dictionary {
    /// One that no item may use, such as a candidate.
    pub fn unnumbered(bytes: Vec<u8>) -> Arc<Self> {
        Arc::new(Self { number: 0, family: 0, bytes: bytes.into() })
    }

    pub fn empty() -> Arc<Self> {
        Self::unnumbered(Vec::new())
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }
}

/// All that are alive, by number.
pub struct Dictionaries(Mutex<[Weak<Dictionary>; MAX_DICTIONARIES]>);

impl Default for Dictionaries {
    fn default() -> Self {
        Self(Mutex::new([const { Weak::new() }; _]))
    }
}

impl Dictionaries {
    /// `None` if every number is taken.
    pub fn add(&self, family: FamilyId, bytes: &[u8]) -> Option<Arc<Dictionary>> {
        (1..MAX_DICTIONARIES as u8).find_map(|number| self.add_as(number, family, bytes))
    }

    /// `None` if the number is taken, or the dictionary is not valid.
    pub fn add_as(&self, number: u8, family: FamilyId, bytes: &[u8]) -> Option<Arc<Dictionary>> {
        let mut all = self.0.lock();
        let is_valid = number > 0 && bytes.len() <= MAX_DICTIONARY_LEN;
        let entry = all.get_mut(usize::from(number)).filter(|entry| is_valid && entry.strong_count() == 0)?;
        let dictionary = Arc::new(Dictionary { number, family, bytes: bytes.into() });
        *entry = Arc::downgrade(&dictionary);
        Some(dictionary)
    }

    pub fn alive(&self) -> Vec<Arc<Dictionary>> {
        self.0.lock().iter().filter_map(Weak::upgrade).collect()
    }

    pub fn memory(&self) -> usize {
        self.alive().iter().map(|dictionary| dictionary.bytes.len()).sum()
    }
}

/// Totals over compressed values.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Savings {
    pub items: usize,
    pub plain_bytes: usize,
    pub stored_bytes: usize,
}

impl Savings {
    pub fn bytes(&self) -> usize {
        self.plain_bytes.saturating_sub(self.stored_bytes)
    }

    /// What further plain values could save at best, to judge by these if they are a fair sample.
    pub fn most_saved_of(&self, plain_bytes: usize) -> usize {
        let is_fair = self.plain_bytes > plain_bytes / 16;
        let stored_share =
            if is_fair { 0.75 * self.stored_bytes as f64 / self.plain_bytes as f64 } else { 0.1 };
        (plain_bytes as f64 * (1.0 - stored_share)) as usize
    }
}

impl std::ops::AddAssign for Savings {
    fn add_assign(&mut self, other: Self) {
        self.items += other.items;
        self.plain_bytes += other.plain_bytes;
        self.stored_bytes += other.stored_bytes;
    }
}

/// One shard's references, each with the number of its items that use it. So a read touches no shared count.
#[derive(Default)]
pub struct DictionaryUses {
    by_number: Vec<Option<(Arc<Dictionary>, usize)>>,
    pub savings: Savings,
}

impl DictionaryUses {
    #[inline]
    pub fn get(&self, number: u8) -> &Arc<Dictionary> {
        &self.by_number[usize::from(number)].as_ref().expect("an item keeps its dictionary").0
    }

    pub fn in_use(&self) -> impl Iterator<Item = &Arc<Dictionary>> {
        self.by_number.iter().flatten().map(|(dictionary, _)| dictionary)
    }

    pub fn add(&mut self, dictionary: &Arc<Dictionary>, prefix: Prefix, stored_len: usize) {
        let number = usize::from(dictionary.number);
        self.by_number.resize(self.by_number.len().max(number + 1), None);
        self.by_number[number].get_or_insert_with(|| (Arc::clone(dictionary), 0)).1 += 1;
        self.savings += Savings { items: 1, plain_bytes: prefix.plain_len, stored_bytes: stored_len };
    }

    pub fn remove(&mut self, prefix: Prefix, stored_len: usize) {
        self.by_number[usize::from(prefix.dictionary)].take_if(|(_, items)| {
            *items -= 1;
            *items == 0
        });
        self.savings.items -= 1;
        self.savings.plain_bytes -= prefix.plain_len;
        self.savings.stored_bytes -= stored_len;
    }
}
