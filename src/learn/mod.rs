//! Learning, off the request path.
//!
//! ```text
//! shard ── SampleBuffer ──┐                                   ┌── Subscription ── shard
//! shard ── SampleBuffer ──┴─ queue ─▶ Learner ─▶ Published ───┴── Subscription ── shard
//! ```
//!
//! Shards hand samples to one learner, and never wait for it: a full queue drops and counts. The
//! learner publishes immutable models. In the simulator it runs inline, so a seed fixes the result.

#[cfg(any(feature = "gbdt", feature = "train"))]
mod decisions;
#[cfg(feature = "train")]
pub mod descent;
#[cfg(feature = "train")]
pub mod onnx;
mod published;
mod runtime;
mod sample_buffer;
#[cfg(test)]
mod tests;
mod thread;
#[cfg(feature = "train")]
pub mod weights;

use std::time::Duration;

#[cfg(any(feature = "gbdt", feature = "train"))]
pub use decisions::{Decisions, LocalDecisions};
pub use published::{Published, Subscription};
pub use runtime::Runtime;
pub use sample_buffer::{LearnerHandle, SampleBuffer};
pub use thread::{CpuBudget, cpu_time};

pub trait Learner: Send + 'static {
    type Sample: Send + 'static;
    /// The capacity of its queue, in batches.
    const QUEUE_LENGTH: usize = 256;
    /// Under load its thread polls the queue. If it blocked, a request would pay for the wake-up.
    const POLL_INTERVAL: Duration = Duration::from_millis(2);

    /// Processes one shard's next samples, and publishes a model when one is due.
    ///
    /// After an error or a panic the last good model stays in place and the learner is called
    /// again, so it should clear a window before it trains on it.
    fn learn(&mut self, shard: usize, samples: &[Self::Sample]) -> anyhow::Result<Progress>;

    /// The bytes that the learner and its model use. Called after every batch, so it must be cheap.
    fn memory(&self) -> usize;

    /// Whether a training is under way. It runs in steps, so that batches are processed meanwhile.
    fn is_training(&self) -> bool {
        false
    }

    /// Runs one short training step. A step that fails must end the training.
    fn train_step(&mut self) -> anyhow::Result<Progress> {
        Ok(Progress::Collected)
    }

    /// The model, in a form that [`Learner::import_model`] reads in a later process.
    fn export_model(&self) -> anyhow::Result<Vec<u8>> {
        Ok(Vec::new())
    }

    fn import_model(&mut self, _bytes: &[u8]) -> anyhow::Result<()> {
        Ok(())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    Collected,
    /// A model was trained or run. This counts as one of the learner's runs.
    Ran,
}
