//! Learning, off the request path.
//!
//! ```text
//! shard ── Feed ──┐                          ┌── Latest ── shard
//! shard ── Feed ──┴─ bounded ─▶ Learner ─▶ Published ── Latest ── shard
//! ```
//!
//! Shards hand samples to one learner, and never wait for it: a full queue drops and counts. The
//! learner publishes immutable models. In the simulator it runs inline, so a seed fixes the result.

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

pub use feed::{Feed, Link};
pub use published::{Latest, Published};
pub use runtime::Runtime;
pub use thread::cpu_time;

pub trait Learner: Send + 'static {
    type Sample: Send + 'static;

    /// Takes in one shard's next samples, and publishes a model when one is due.
    ///
    /// After an error or a panic the last good model stays in place and the learner is called
    /// again, so it should clear a window before it trains on it.
    fn learn(&mut self, shard: usize, samples: &[Self::Sample]) -> anyhow::Result<Progress>;

    /// The bytes that the learner and its model take. Asked after every batch, so it must be cheap.
    fn memory(&self) -> usize;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    Collected,
    /// A model was trained or run. This counts as one of the learner's runs.
    Ran,
}
