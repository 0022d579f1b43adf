//! Names a template: its words and separators, with `*` for whatever varies or could be an identifier.

use super::words::{LONG_IDENTIFIER, words};

/// A constant this short between two words, such as a version number, is shown.
const MAX_CONSTANT_LEN: usize = 2;

/// `path` holds the hashes of the template's words, and `examples` are keys that match it.
pub fn label<'a>(path: &[u32], examples: impl Iterator<Item = &'a [u8]>) -> String {
    let parts: Vec<Vec<&[u8]>> = examples.filter_map(|key| split(key, path)).collect();
    let mut label = Vec::new();
    for index in 0..=2 * path.len() {
        let column: Vec<&[u8]> = parts.iter().map(|parts| parts[index]).collect();
        if index % 2 == 1 {
            let rests: Vec<&[u8]> = parts.iter().map(|parts| parts[index + 1]).collect();
            let word = column.first().copied().unwrap_or_default();
            label.extend_from_slice(if could_be_identifier(word, &rests) { b"*" } else { word });
        } else {
            describe_gap(&column, index > 0, index == 2 * path.len(), &mut label);
        }
    }
    let text: String =
        label.iter().map(|&byte| if byte.is_ascii_graphic() { char::from(byte) } else { '?' }).collect();
    // An e-mail address is several words.
    let fields = text.split_inclusive([':', '/', '|']).map(|field| match field.contains('@') {
        true => format!("*{}", field.trim_start_matches(|letter| !matches!(letter, ':' | '/' | '|'))),
        false => field.into(),
    });
    let mut label: Vec<char> = fields.collect::<String>().chars().collect();
    label.dedup_by(|one, other| (*one, *other) == ('*', '*'));
    label.into_iter().collect()
}

/// A long run of letters, one byte in hex, or the start of a token that every example has. `rests` follow the word.
fn could_be_identifier(word: &[u8], rests: &[&[u8]]) -> bool {
    let token = |rest: &[u8]| rest.iter().copied().take_while(u8::is_ascii_alphanumeric).collect::<Vec<_>>();
    let is_one_token = rests
        .first()
        .map(|rest| token(rest))
        .is_some_and(|first| first.len() > MAX_CONSTANT_LEN && rests.iter().all(|rest| token(rest) == first));
    word.len() >= LONG_IDENTIFIER
        || (word.len() == 2 && word.iter().all(u8::is_ascii_hexdigit))
        || is_one_token
}

/// Gaps and words in turn, starting and ending with a gap.
fn split<'a>(key: &'a [u8], path: &[u32]) -> Option<Vec<&'a [u8]>> {
    let (mut parts, mut end, mut words) = (Vec::new(), 0, words(key, 0));
    for &hash in path {
        let (word, _) = words.find(|(word, _)| word.hash == hash)?;
        parts.extend([&key[end..word.span.start], &key[word.span.clone()]]);
        end = word.span.end;
    }
    parts.push(&key[end..]);
    Some(parts)
}

fn describe_gap(gaps: &[&[u8]], follows_word: bool, is_last: bool, label: &mut Vec<u8>) {
    let Some(&first) = gaps.first() else { return };
    let is_constant = gaps.iter().all(|gap| *gap == first);
    if is_constant && !is_last && first.iter().filter(|byte| !is_separator(byte)).count() <= MAX_CONSTANT_LEN
    {
        return label.extend_from_slice(first);
    }
    let common =
        (0..first.len()).take_while(|&at| gaps.iter().all(|gap| gap.get(at) == Some(&first[at]))).count();
    // The letters that complete a stem. If all the examples have the same token, they may be an identifier's.
    let letters = first[..common].iter().take_while(|byte| byte.is_ascii_alphabetic()).count();
    let token = first.iter().take_while(|byte| byte.is_ascii_alphanumeric()).count();
    let stem_rest = if follows_word && common < token { letters } else { 0 };
    let leading = stem_rest + first[stem_rest..common].iter().take_while(|byte| is_separator(byte)).count();
    label.extend_from_slice(&first[..leading]);
    label.push(b'*');
    let last = first[leading..].last().filter(|byte| is_separator(byte) && !is_last);
    label.extend(last.filter(|&byte| gaps.iter().all(|gap| gap.last() == Some(byte))));
}

fn is_separator(byte: &u8) -> bool {
    byte.is_ascii() && !byte.is_ascii_alphanumeric()
}
