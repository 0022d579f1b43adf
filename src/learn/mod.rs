//! Learning, off the request path.
//!
//! ```text
//! shard ── Feed ──┐                          ┌── Latest ── shard
//! shard ── Feed ──┴─ bounded ─▶ Learner ─▶ Published ── Latest ── shard
//! ```
//!
//! Shards hand samples to one learner, and never wait for it: a full queue drops and counts. The
//! learner publishes immutable models. In the simulator it runs inline, so a seed fixes the result.

mod decisions;
#[cfg(feature = "train")]
pub mod descent;
mod feed;
#[cfg(feature = "train")]
pub mod onnx;
mod published;
mod runtime;
#[cfg(test)]
mod tests;
mod thread;
#[cfg(feature = "train")]
pub mod weights;

pub use decisions::{DecisionTally, Decisions};
pub use feed::{Feed, Link};
pub use published::{Latest, Published};
pub use runtime::Runtime;
pub use thread::cpu_time;

pub trait Learner: Send + 'static {
    type Sample: Send + 'static;
    /// Batches that may wait for it.
    const QUEUE_LENGTH: usize = 256;

    /// Takes in one shard's next samples, and publishes a model when one is due.
    ///
    /// After an error or a panic the last good model stays in place and the learner is called
    /// again, so it should clear a window before it trains on it.
    fn learn(&mut self, shard: usize, samples: &[Self::Sample]) -> anyhow::Result<Progress>;

    /// The bytes that the learner and its model take. Asked after every batch, so it must be cheap.
    fn memory(&self) -> usize;

    /// Whether a training is under way. It goes in steps, so that batches are answered meanwhile.
    fn is_training(&self) -> bool {
        false
    }

    /// Takes one short step of it. One that fails must end the training.
    fn train_step(&mut self) -> anyhow::Result<Progress> {
        Ok(Progress::Collected)
    }

    /// What it has learned, in a form that a later process can [`Learner::recall`].
    fn knowledge(&self) -> anyhow::Result<Vec<u8>> {
        Ok(Vec::new())
    }

    fn recall(&mut self, _knowledge: &[u8]) -> anyhow::Result<()> {
        Ok(())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    Collected,
    /// A model was trained or run. This counts as one of the learner's runs.
    Ran,
}
