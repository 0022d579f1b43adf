//! The learned templates, as a trie of words.
//!
//! A key starts at the root. Each of its words that is a child of the current node moves it down, and any
//! other word is skipped. So a wildcard can stand anywhere, and cover any number of tokens.

use std::ops::Range;

use super::FamilyId;
use super::retention::{IS_DECLARED, RETENTION_BITS};
use super::words::{LONG_IDENTIFIER, Word, combine, words};

pub const MAX_NODES: usize = 256;

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Node {
    /// The hash of the word that leads here.
    pub word: u32,
    /// A hash of all the words from the root.
    pub path: u32,
    pub children: Range<u16>,
}

impl Node {
    #[inline(always)]
    fn family(&self, has_long_tail: bool) -> FamilyId {
        combine(self.path, has_long_tail.into()) & !IS_DECLARED
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Templates {
    /// In breadth-first order, so siblings are adjacent.
    pub(super) nodes: Vec<Node>,
    pub(super) labels: Vec<String>,
}

impl Default for Templates {
    fn default() -> Self {
        Self { nodes: vec![Node::default()], labels: vec!["*".into()] }
    }
}

#[derive(Clone, Copy)]
pub(super) struct Match {
    pub node: usize,
    /// Where the last matched token ends.
    pub end: usize,
    pub family: FamilyId,
}

impl Templates {
    /// Takes time in proportion to the key's length, and stops early at a leaf.
    #[inline(always)]
    pub(super) fn find(&self, key: &[u8]) -> Match {
        let (mut node, mut end, mut word_end, mut words) = (0, 0, 0, words(key, 0));
        while !self.nodes[node].children.is_empty()
            && let Some((word, token_end)) = words.next()
        {
            if let Some(child) = self.child(node, &word) {
                (node, end, word_end) = (child, token_end, word.span.end);
            }
        }
        let has_long_tail = key.len() - word_end >= LONG_IDENTIFIER;
        Match { node, end, family: self.nodes[node].family(has_long_tail) }
    }

    #[inline(always)]
    pub(super) fn child(&self, node: usize, word: &Word) -> Option<usize> {
        self.nodes[node].children.clone().map(usize::from).find(|&child| self.nodes[child].word == word.hash)
    }

    /// The key's template, such as `:1:product:*`.
    pub fn label(&self, key: &[u8]) -> &str {
        &self.labels[self.find(key).node]
    }

    /// The root's, for a family of earlier templates.
    pub fn label_of(&self, family: FamilyId) -> &str {
        let is_same = |other: FamilyId| (other ^ family) & !RETENTION_BITS == 0;
        let node =
            self.nodes.iter().position(|node| is_same(node.family(false)) || is_same(node.family(true)));
        &self.labels[node.unwrap_or(0)]
    }

    pub fn has_label(&self, label: &str) -> bool {
        self.labels.iter().any(|known| known == label)
    }
}
