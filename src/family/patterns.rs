//! Key patterns, from the settings or from a command.

use std::sync::Arc;

use anyhow::{Context, ensure};
use wildcard::Wildcard;

/// As long as the longest key.
const MAX_COMMAND_PATTERN_LEN: usize = 250;

/// Each pattern matches whole keys. `*` is any run of bytes, `?` is one byte, and `\` escapes either.
#[derive(Clone, Default)]
pub struct KeyPatterns(Arc<[Wildcard<'static>]>);

fn parse(pattern: &str) -> anyhow::Result<Wildcard<'static>> {
    ensure!(!pattern.is_empty(), "a key pattern is empty");
    Wildcard::from_owned(pattern.into())
        .ok()
        .with_context(|| format!("in the key pattern `{pattern}`, a `\\` must precede `*`, `?` or `\\`"))
}

impl KeyPatterns {
    pub fn new(patterns: &[String]) -> anyhow::Result<Self> {
        patterns.iter().map(|pattern| parse(pattern.trim())).collect::<Result<_, _>>().map(Self)
    }

    pub fn all() -> Self {
        Self([parse("*").expect("it is valid")].into())
    }

    /// One word of a text command. Nothing is trimmed from it, since that could widen it.
    pub fn from_word(word: &[u8]) -> anyhow::Result<Self> {
        ensure!(
            word.len() <= MAX_COMMAND_PATTERN_LEN,
            "a key pattern has at most {MAX_COMMAND_PATTERN_LEN} bytes"
        );
        let text =
            str::from_utf8(word).ok().filter(|text| !text.contains(|c: char| c == ' ' || c.is_control()));
        let text = text.context(
            "a key pattern is UTF-8, without spaces or control characters: write ? for such a byte",
        )?;
        Ok(Self([parse(text)?].into()))
    }

    pub fn union(&self, other: &Self) -> Self {
        let is_new = |new: &&Wildcard| self.0.iter().all(|old| old.pattern() != new.pattern());
        Self(self.0.iter().chain(other.0.iter().filter(is_new)).cloned().collect())
    }

    pub fn texts(&self) -> impl Iterator<Item = String> {
        self.0.iter().map(|pattern| String::from_utf8_lossy(pattern.pattern()).into())
    }

    /// The length of all together. A match takes at most this many steps for each byte of the key.
    pub fn bytes(&self) -> usize {
        self.0.iter().map(|pattern| pattern.pattern().len()).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn matches_all(&self) -> bool {
        self.0.iter().any(|pattern| pattern.pattern() == b"*")
    }

    #[inline]
    pub fn matches(&self, key: &[u8]) -> bool {
        self.0.iter().any(|pattern| pattern.is_match(key))
    }
}
