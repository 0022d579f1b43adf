//! Hits, misses and bytes by key prefix. A prefix is ASCII letters, and never a whole key.

use std::collections::BTreeMap;

use xxhash_rust::xxh3::xxh3_64;

use crate::sketch::SpaceSaving;
use crate::store::Polled;
use crate::store::tap::{Action, Drawn};

pub const MAX_PREFIXES: usize = 64;
/// Draws needed before a prefix gets a permanent entry, so that rare ones do not fill the table.
const MIN_DRAWS: u32 = 8;
const OTHERS: &str = "(other)";

/// All are estimates.
#[derive(Clone, Copy, Default)]
pub struct PrefixReport {
    pub hits: f64,
    pub misses: f64,
    pub written_bytes: f64,
    pub memory: f64,
}

pub struct Prefixes {
    known: BTreeMap<String, PrefixReport>,
    candidates: SpaceSaving,
}

/// A key's prefix: `user` in `user:42:name`, `sess` in `sess_9f3a`.
/// It ends at the first digit or separator, and is empty for a key that is only an identifier.
fn prefix_of(key: &[u8]) -> &[u8] {
    const MAX_LEN: usize = 24;
    let end = key.iter().take(MAX_LEN + 1).position(|byte| !byte.is_ascii_alphabetic()).unwrap_or(0);
    let is_hex_digest = key.len() >= 16 && key[..16].iter().all(u8::is_ascii_hexdigit);
    if is_hex_digest { &[] } else { &key[..end] }
}

fn name(key: &[u8]) -> &str {
    str::from_utf8(prefix_of(key)).unwrap_or_default()
}

impl Default for Prefixes {
    fn default() -> Self {
        Self {
            known: [(OTHERS.into(), PrefixReport::default())].into(),
            candidates: SpaceSaving::new(4 * MAX_PREFIXES),
        }
    }
}

fn report_of<'a>(known: &'a mut BTreeMap<String, PrefixReport>, key: &[u8]) -> &'a mut PrefixReport {
    let name = if known.contains_key(name(key)) { name(key) } else { OTHERS };
    known.get_mut(name).expect("the others are always there")
}

impl Prefixes {
    pub fn record(&mut self, &Drawn { ref key, action, size, weight, .. }: &Drawn) {
        if self.known.len() <= MAX_PREFIXES && !name(key).is_empty() && !self.known.contains_key(name(key)) {
            self.candidates.record(xxh3_64(prefix_of(key)));
            if self.candidates.at_least(xxh3_64(prefix_of(key))) >= MIN_DRAWS {
                self.known.insert(name(key).into(), PrefixReport::default());
            }
        }
        let report = report_of(&mut self.known, key);
        match action {
            Action::Hit => report.hits += weight,
            Action::Miss => report.misses += weight,
            Action::Fill(_) | Action::Write => report.written_bytes += weight * f64::from(size),
            Action::Delete | Action::Conflict => {}
        }
    }

    pub fn counts(&self) -> BTreeMap<String, PrefixReport> {
        self.known.clone()
    }
}

pub fn add_item(reports: &mut BTreeMap<String, PrefixReport>, item: &Polled) {
    report_of(reports, item.key).memory += item.memory;
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prefix_is_a_word_and_never_an_identifier() {
        let cases = [
            ("user:42:name", "user"),
            ("sess_9f3a", "sess"),
            ("page17", "page"),
            ("12345", ""),
            ("plainword", ""),
            ("deadbeef0123456789abcdef", ""),
        ];
        for (key, prefix) in cases {
            assert_eq!(prefix_of(key.as_bytes()), prefix.as_bytes());
        }
    }
}
