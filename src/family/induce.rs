//! Builds the trie of templates from the sampled shapes, much as the log parser Drain does (He and others,
//! ICWS 2017): a position that takes few values over many keys is literal, and any other is a wildcard.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::label::label;
use super::shape::{MIN_KEYS, Shape};
use super::templates::{MAX_NODES, Node, Templates};
use super::words::{Word, combine, words};

/// A position with more recurring words than this holds names or free text.
const MAX_RECURRING: usize = 64;
/// More siblings than this are identifiers if they are very short, or if the same word follows them all.
const MAX_ALIKE: usize = 8;
/// The most wildcard words between two literal ones.
const MAX_SKIPPED: usize = 4;
const MAX_DEPTH: usize = 12;

/// A shape's words that are still unmatched.
#[derive(Clone, Copy)]
struct Suffix<'a> {
    shape: &'a Shape,
    words: &'a [Word],
}

/// `labels` holds those to keep, by the hash of a template's words.
pub(super) fn induce<'a>(
    shapes: impl Iterator<Item = &'a Shape>,
    labels: &BTreeMap<u32, String>,
) -> Templates {
    let split = |shape: &'a Shape| (shape, words(&shape.examples[0], 0).map(|(word, _)| word).collect());
    let shapes: Vec<(&Shape, Vec<Word>)> = shapes.map(split).collect();
    let all: Vec<Suffix> = shapes.iter().map(|(shape, words)| Suffix { shape, words }).collect();

    let (mut templates, mut queue) = (Templates::default(), VecDeque::from([(0, Vec::new(), all)]));
    while let Some((parent, path, suffixes)) = queue.pop_front() {
        let literals = if path.len() < MAX_DEPTH { literal_words(&suffixes) } else { BTreeSet::new() };
        let first_child = templates.nodes.len() as u16;
        for (word, suffixes) in
            partition(&suffixes, &literals).into_iter().take(MAX_NODES - templates.nodes.len())
        {
            let (path, hash) = ([&path[..], &[word]].concat(), combine(templates.nodes[parent].path, word));
            let examples = suffixes.iter().flat_map(|suffix| &suffix.shape.examples).map(|key| &key[..]);
            templates.labels.push(labels.get(&hash).cloned().unwrap_or_else(|| label(&path, examples)));
            templates.nodes.push(Node { word, path: hash, children: 0..0 });
            queue.push_back((templates.nodes.len() - 1, path, suffixes));
        }
        templates.nodes[parent].children = first_child..templates.nodes.len() as u16;
    }
    templates
}

/// Groups the shapes by their first literal word, as matching will.
fn partition<'a>(suffixes: &[Suffix<'a>], literals: &BTreeSet<u32>) -> BTreeMap<u32, Vec<Suffix<'a>>> {
    let mut groups = BTreeMap::<u32, Vec<Suffix>>::new();
    for &Suffix { shape, words } in suffixes {
        if let Some(index) = words.iter().position(|word| literals.contains(&word.hash)) {
            groups.entry(words[index].hash).or_default().push(Suffix { shape, words: &words[index + 1..] });
        }
    }
    groups
}

/// Examines the first word of every shape, then the second of those still unmatched, and so on.
fn literal_words(suffixes: &[Suffix]) -> BTreeSet<u32> {
    let (mut literals, mut unmatched) = (BTreeSet::new(), suffixes.to_vec());
    for _ in 0..=MAX_SKIPPED {
        unmatched.retain(|suffix| suffix.words.first().is_some_and(|word| !literals.contains(&word.hash)));
        literals.extend(literal_first_words(&unmatched).into_iter().take(MAX_RECURRING - literals.len()));
        unmatched.retain(|suffix| !literals.contains(&suffix.words[0].hash));
        for suffix in &mut unmatched {
            suffix.words = &suffix.words[1..];
        }
    }
    literals
}

#[derive(Default)]
struct WordStats {
    keys: usize,
    is_short: bool,
    /// The bytes before it, back to the previous word, if it is all lower case like a name.
    name_gap: Option<usize>,
    next_words: BTreeSet<u32>,
}

fn name_gap(key: &[u8], word: &Word) -> Option<usize> {
    let is_whole = !key.get(word.span.end).is_some_and(u8::is_ascii_alphanumeric);
    let previous_end =
        words(key, 0).map(|(earlier, _)| earlier.span.end).take_while(|&end| end < word.span.start).last();
    // A key's first word is its namespace or its kind.
    let gap = word.span.start - previous_end?;
    (is_whole && word.span.len() >= 3 && key[word.span.clone()].iter().all(u8::is_ascii_lowercase))
        .then_some(gap)
}

fn literal_first_words(suffixes: &[Suffix]) -> Vec<u32> {
    let mut seen = BTreeMap::<u32, WordStats>::new();
    for Suffix { shape, words } in suffixes {
        let stats = seen.entry(words[0].hash).or_default();
        stats.keys += shape.distinct_keys();
        stats.is_short = words[0].span.len() < 3;
        stats.name_gap = name_gap(&shape.examples[0], &words[0]);
        stats.next_words.extend(words.get(1).map(|next| next.hash));
    }
    // Where many names each have one key, a name with many keys is only a busy user.
    let mut lone_names = BTreeMap::<usize, usize>::new();
    for gap in seen.values().filter(|stats| stats.keys == 1).filter_map(|stats| stats.name_gap) {
        *lone_names.entry(gap).or_default() += 1;
    }
    let is_name =
        |stats: &WordStats| stats.name_gap.and_then(|gap| lone_names.get(&gap)) > Some(&MAX_RECURRING);
    seen.retain(|_, stats| stats.keys > 1 && !is_name(stats));
    if seen.values().filter(|stats| stats.is_short).count() > MAX_ALIKE {
        seen.retain(|_, stats| !stats.is_short);
    }
    if seen.len() > MAX_RECURRING {
        return Vec::new();
    }

    // Tenants: many different words, all followed by the same one.
    let mut predecessors = BTreeMap::<u32, usize>::new();
    for &next in seen.values().flat_map(|stats| &stats.next_words) {
        *predecessors.entry(next).or_default() += 1;
    }
    let is_tenant = |stats: &WordStats| {
        stats.next_words.iter().any(|next| predecessors[next] > MAX_ALIKE.max(seen.len() / 2))
    };
    seen.iter()
        .filter(|(_, stats)| stats.keys >= MIN_KEYS && !is_tenant(stats))
        .map(|(&word, _)| word)
        .collect()
}
