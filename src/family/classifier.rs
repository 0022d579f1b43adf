//! One shard's side: classifies each written key, and samples keys for the learner.
//!
//! Sampling is stratified by template. Once the common families are known, a rare one is most of what is
//! left at its parent, so it is sampled densely.

use super::templates::{MAX_NODES, Match, Templates};
use super::words::words;
use super::{FamilyId, RetentionRules};
use crate::learn::{LearnerHandle, SampleBuffer, Subscription};

const BATCH: usize = 16;
/// The counts restart after this many writes, and when the templates change.
const WINDOW: u32 = 1 << 16;
/// In each window, a stratum's first keys are all sampled, and then one in `SPARSE`.
const DENSE: u16 = 32;
const SPARSE: u16 = 512;
/// One write in this many is searched for words beyond its template. Those that have some are a stratum of
/// their own, which finds a rare family under a busy one.
const PROBE_EVERY: u16 = 8;
/// Enough for ten unknown families to share.
const MAX_NOVEL: u16 = 256;

pub struct Classifier {
    templates: Subscription<Templates>,
    rules: RetentionRules,
    /// The templates' version, and the writes so far, in this window.
    window: (u64, u32),
    /// For each node: its writes, and the probed ones that had further words.
    counts: Box<[[u16; 2]; MAX_NODES]>,
    samples: SampleBuffer<Box<[u8]>>,
}

impl Classifier {
    pub(super) fn new(
        templates: Subscription<Templates>,
        learner: &LearnerHandle<Box<[u8]>>,
        rules: RetentionRules,
    ) -> Self {
        let (counts, samples) = (Box::new([[0; 2]; MAX_NODES]), learner.sample_buffer(0, BATCH));
        Self { templates, rules, window: (0, 0), counts, samples }
    }

    /// For a key that is being written.
    #[inline]
    pub fn classify_and_sample(&mut self, key: &[u8]) -> FamilyId {
        let found = self.find(key);
        if self.window.0 != self.templates.version() || self.window.1 == WINDOW {
            self.restart_window();
        }
        self.window.1 += 1;
        let [writes, _] = &mut self.counts[found.node % MAX_NODES];
        *writes = writes.wrapping_add(1);
        if *writes <= DENSE || writes.is_multiple_of(PROBE_EVERY) {
            self.sample(key, found);
        }
        found.family
    }

    pub fn classify(&mut self, key: &[u8]) -> FamilyId {
        self.find(key).family
    }

    pub fn set_rules(&mut self, rules: RetentionRules) {
        self.rules = rules;
    }

    /// Sends the buffered samples, so that an idle server learns too.
    pub fn flush(&mut self) {
        if self.samples.waiting() > 0 {
            self.samples.flush();
        }
    }

    #[inline(always)]
    fn find(&mut self, key: &[u8]) -> Match {
        let found = self.templates.get().expect("templates are published at the start").find(key);
        Match { family: self.rules.mark(key, found.family), ..found }
    }

    #[cold]
    fn restart_window(&mut self) {
        self.window = (self.templates.version(), 0);
        self.counts.fill([0; 2]);
    }

    #[inline(never)]
    fn sample(&mut self, key: &[u8], found: Match) {
        let [writes, with_more_words] = &mut self.counts[found.node % MAX_NODES];
        let is_novel = *with_more_words < MAX_NOVEL && words(key, found.end).next().is_some();
        *with_more_words += u16::from(is_novel);
        if is_novel || *writes <= DENSE || writes.is_multiple_of(SPARSE) {
            self.samples.push(key.into());
        }
    }
}
