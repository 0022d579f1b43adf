//! Groups sampled keys by shape, and rebuilds the templates as shapes appear.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::induce::induce;
use super::shape::{MIN_KEYS, Shape};
use super::templates::Templates;
use super::words::{combine, words};
use crate::learn::{Learner, Progress, Published};

const MAX_SHAPES: usize = 1536;
const MAX_SHAPES_PER_TEMPLATE: usize = 192;
/// A shape is forgotten when this many samples have passed without it.
const MAX_IDLE: u64 = 1 << 18;

/// What a snapshot holds, as JSON.
#[derive(Default, Deserialize, Serialize)]
struct State {
    shapes: BTreeMap<u32, Shape>,
    /// By the hash of a template's words. A label stays as it was first made, since metrics carry it.
    labels: BTreeMap<u32, String>,
    samples: u64,
}

pub struct TemplateLearner {
    state: State,
    current: Templates,
    /// Samples since the last rebuild that added a shape, or a key to one.
    changes: usize,
    memory: usize,
    published: Arc<Published<Templates>>,
}

impl TemplateLearner {
    pub fn new(published: Arc<Published<Templates>>) -> Self {
        Self { state: State::default(), current: Templates::default(), changes: 0, memory: 0, published }
    }

    /// Returns whether the key's shape has just got enough keys to be a template by itself.
    fn record(&mut self, key: &[u8]) -> bool {
        self.state.samples += 1;
        let hash = words(key, 0).fold(0, |hash, (word, _)| combine(hash, word.hash));
        let shape = self.state.shapes.entry(hash).or_default();
        shape.last_seen = self.state.samples;
        let is_new = shape.add(key);
        self.changes += usize::from(is_new);
        is_new && shape.distinct_keys() == MIN_KEYS
    }

    fn rebuild(&mut self) {
        let templates = induce(self.state.shapes.values(), &self.state.labels);
        if templates != self.current {
            let paths = templates.nodes.iter().map(|node| node.path);
            self.state.labels = paths.zip(templates.labels.iter().cloned()).collect();
            self.published.publish(templates.clone());
            self.current = templates;
        }
        self.prune();
        let bytes = |shape: &Shape| 192 + shape.examples.iter().map(|key| key.len() + 16).sum::<usize>();
        self.memory = self.state.shapes.values().map(bytes).sum::<usize>() + 256 * self.current.nodes.len();
        self.changes = 0;
    }

    /// Gives each template an equal quota of shapes, so that one with endless shapes displaces no other.
    /// Half of a quota goes to the shapes with the most keys, and half to the most recent.
    fn prune(&mut self) {
        let State { shapes, samples, .. } = &mut self.state;
        shapes.retain(|_, shape| samples.saturating_sub(shape.last_seen) < MAX_IDLE);
        let mut by_template = BTreeMap::<usize, Vec<_>>::new();
        for (&hash, shape) in &*shapes {
            let entry = (Reverse(shape.distinct_keys()), Reverse(shape.last_seen), hash);
            by_template.entry(self.current.find(&shape.examples[0]).node).or_default().push(entry);
        }
        let total = |quota: usize| by_template.values().map(|group| group.len().min(quota)).sum::<usize>();
        let quota = (2..=MAX_SHAPES_PER_TEMPLATE).rfind(|&quota| total(quota) <= MAX_SHAPES).unwrap_or(2);
        for group in by_template.values_mut().filter(|group| group.len() > quota) {
            group.sort_unstable();
            group[quota / 2..].sort_unstable_by_key(|&(_, last_seen, _)| last_seen);
            for (.., hash) in &group[quota..] {
                shapes.remove(hash);
            }
        }
    }
}

impl Learner for TemplateLearner {
    type Sample = Box<[u8]>;

    fn learn(&mut self, _: usize, keys: &[Box<[u8]>]) -> anyhow::Result<Progress> {
        let mut is_due = false;
        for key in keys {
            is_due |= self.record(key);
        }
        // A rebuild takes time in proportion to the shapes, so this amortises it.
        if !is_due && self.changes < MIN_KEYS + self.state.shapes.len() / 4 {
            return Ok(Progress::Collected);
        }
        self.rebuild();
        Ok(Progress::Ran)
    }

    fn memory(&self) -> usize {
        self.memory
    }

    fn export_model(&self) -> anyhow::Result<Vec<u8>> {
        Ok(serde_json::to_vec(&self.state)?)
    }

    fn import_model(&mut self, bytes: &[u8]) -> anyhow::Result<()> {
        self.state = serde_json::from_slice(bytes)?;
        self.state.samples = self.state.samples.min(1 << 62);
        self.state.shapes.retain(|_, shape| !shape.examples.is_empty());
        self.rebuild();
        Ok(())
    }
}
