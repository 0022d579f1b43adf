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
mod templates;
#[cfg(test)]
mod tests;
mod words;

use std::sync::Arc;

pub use classifier::Classifier;
pub use patterns::KeyPatterns;
pub use templates::Templates;
pub use words::{Outline, has_words};

use crate::learn::{LearnerHandle, Published, Runtime};
use learner::TemplateLearner;

/// A hash of a key's template, and of whether the rest of the key is long. The same in every process.
pub type FamilyId = u32;

/// Set in the [`FamilyId`] of a key that matches `--keep`.
pub const KEPT: FamilyId = 1 << 31;

/// The learner, and what each shard needs to classify keys.
pub struct Families {
    pub runtime: Runtime,
    learner: LearnerHandle<Box<[u8]>>,
    templates: Arc<Published<Templates>>,
    keep: KeyPatterns,
}

impl Families {
    pub fn start(runtime: Runtime, keep: KeyPatterns) -> anyhow::Result<Self> {
        let templates = Published::new();
        templates.publish(Templates::default());
        let learner = runtime.start(TemplateLearner::new(Arc::clone(&templates)))?;
        Ok(Self { runtime, learner, templates, keep })
    }

    /// Learns in the caller's thread, so the same keys always give the same families.
    pub fn inline(keep: KeyPatterns) -> Self {
        Self::start(Runtime::inline(), keep).expect("an inline learner needs no thread")
    }

    pub fn classifier(&self) -> Classifier {
        Classifier::new(self.templates.subscribe(), &self.learner, self.keep.clone())
    }

    pub fn templates(&self) -> &Arc<Published<Templates>> {
        &self.templates
    }
}
