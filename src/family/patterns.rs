//! Key patterns from the command line.

use std::sync::Arc;

use anyhow::{Context, ensure};
use wildcard::Wildcard;

/// Each pattern matches whole keys. `*` is any run of bytes, `?` is one byte, and `\` escapes either.
#[derive(Clone, Default)]
pub struct KeyPatterns(Arc<[Wildcard<'static>]>);

impl KeyPatterns {
    pub fn new(patterns: &[String]) -> anyhow::Result<Self> {
        let parse = |pattern: &String| {
            ensure!(!pattern.trim().is_empty(), "a key pattern is empty");
            Wildcard::from_owned(pattern.trim().as_bytes().to_vec()).ok().with_context(|| {
                format!("in the key pattern `{pattern}`, a `\\` must precede `*`, `?` or `\\`")
            })
        };
        patterns.iter().map(parse).collect::<Result<_, _>>().map(Self)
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
