//! Reads the names in a header.

use anyhow::ensure;
use csv::ByteRecord;

use super::lines::Separator;

/// Rejoins the names that were split inside brackets, such as `op [get, set]`.
pub fn rejoined(header: &ByteRecord, separator: Separator) -> ByteRecord {
    let count = |name: &[u8], marks: &[u8]| name.iter().filter(|byte| marks.contains(byte)).count();
    let (mut names, mut name) = (ByteRecord::new(), Vec::new());
    for field in header {
        name.extend_from_slice(field);
        if count(&name, b"([{") > count(&name, b")]}") {
            name.push(separator.byte());
        } else {
            names.push_field(&std::mem::take(&mut name));
        }
    }
    if name.is_empty() { names } else { header.clone() }
}

/// A name without what it has in brackets.
pub fn stem(name: &[u8]) -> &[u8] {
    &name[..name.iter().skip(1).position(|byte| b"([{".contains(byte)).map_or(name.len(), |at| at + 1)]
}

/// Without case or punctuation. Of a list in brackets only the first entry stays, since it may be a unit.
pub fn normalized(name: &[u8]) -> String {
    let end = (stem(name).len()..name.len()).find(|&at| b",;".contains(&name[at])).unwrap_or(name.len());
    // Without its first letter, `µs` would be seconds. The byte ends µ or μ in UTF-8, and is µ in Latin-1.
    let is_micro = |at: usize| matches!(name[at..], [0xb5 | 0xbc, b's' | b'S', ..]);
    (0..end)
        .map(|at| if is_micro(at) { 'u' } else { name[at].to_ascii_lowercase() as char })
        .filter(char::is_ascii_alphanumeric)
        .collect()
}

/// `kb`, of `payload_kb`, `payload (KB)` or `payloadKB`.
pub fn last_word(name: &[u8]) -> String {
    let starts_word = |&at: &usize| {
        let is_camel = name[at - 1].is_ascii_lowercase() && name[at].is_ascii_uppercase();
        let is_kib = name[..=at].ends_with(b"iB");
        (is_camel && !is_kib) || b" _-([".contains(&name[at - 1])
    };
    normalized(&name[(1..name.len()).rfind(starts_word).unwrap_or(0)..])
}

/// The columns named by one of `wanted` followed by one of `units`, as in `size_kb` or `size in bytes`.
pub fn with_units<U: Copy>(names: &[String], wanted: &[&str], units: &[(&str, U)]) -> Vec<(usize, U)> {
    let column = |stem: &str, suffix: &str| {
        names.iter().position(|name| {
            name.strip_prefix(stem)
                .is_some_and(|rest| rest == suffix || rest.strip_prefix("in") == Some(suffix))
        })
    };
    let found = |stem| units.iter().filter_map(move |&(suffix, unit)| Some((column(stem, suffix)?, unit)));
    wanted.iter().copied().flat_map(found).collect()
}

pub fn ensure_unique(names: &[String], column: usize) -> anyhow::Result<()> {
    let name = &names[column];
    ensure!(
        !names[column + 1..].contains(name),
        "two columns are named `{name}`: choose one by its number in --columns"
    );
    Ok(())
}
