//! Key families: templates such as `:1:product:*`, learned from the keys that clients write.
//!
//! ```text
//! write ─▶ Classifier ─▶ FamilyId, for the policy
//!            │    ▲
//!   sampled keys  └── Templates, a trie of words ◀─┐
//!            └──▶ TemplateLearner ─▶ induce ───────┘
//! ```

mod classifier;
mod induce;
mod label;
mod learner;
mod patterns;
mod retention;
mod shape;
mod templates;
#[cfg(test)]
mod tests;
mod words;

use std::sync::Arc;

pub use classifier::Classifier;
pub use patterns::KeyPatterns;
pub use retention::{Retention, RetentionRules};
pub use templates::Templates;
pub use words::{Outline, has_words};

use crate::learn::{LearnerHandle, Published, Runtime};
use learner::TemplateLearner;

/// A hash of a key's template, and of whether the rest of the key is long. The same in every process.
/// It also carries the key's [`Retention`].
pub type FamilyId = u32;

/// The learner, and what each shard needs to classify keys.
pub struct Families {
    pub runtime: Runtime,
    learner: LearnerHandle<Box<[u8]>>,
    templates: Arc<Published<Templates>>,
    rules: RetentionRules,
}

impl Families {
    pub fn start(runtime: Runtime, rules: RetentionRules) -> anyhow::Result<Self> {
        let templates = Published::new();
        templates.publish(Templates::default());
        let learner = runtime.start(TemplateLearner::new(Arc::clone(&templates)))?;
        Ok(Self { runtime, learner, templates, rules })
    }

    /// Learns in the caller's thread, so the same keys always give the same families.
    pub fn inline(rules: RetentionRules) -> Self {
        Self::start(Runtime::inline(), rules).expect("an inline learner needs no thread")
    }

    pub fn classifier(&self) -> Classifier {
        Classifier::new(self.templates.subscribe(), &self.learner, self.rules.clone())
    }

    pub fn templates(&self) -> &Arc<Published<Templates>> {
        &self.templates
    }
}
