//! The five policies that ALPS chooses among. All know every item, so a switch moves nothing.

use crate::policy::arc::AdaptiveReplacement;
use crate::policy::hyperbolic::Hyperbolic;
use crate::policy::lfu::Lfu;
use crate::policy::queue::Queue;
use crate::policy::w_tinylfu::WTinyLfu;
use crate::policy::{Objective, Policy};

/// An expert's number is its place here, and among the model's outputs.
pub const NAMES: [&str; COUNT] = ["lru", "lfu", "hyperbolic", "arc", "w-tinylfu"];
pub const COUNT: usize = 5;
/// ARC evicts until the first prediction: of the five it is the least often far behind.
pub const FIRST: usize = 3;

pub fn all(seed: u64) -> [Box<dyn Policy>; COUNT] {
    [
        Box::new(Queue::lru()),
        Box::new(Lfu::default()),
        // The model was trained on experts that do not rank by size.
        Box::new(Hyperbolic::new(seed, Objective::Bytes)),
        Box::new(AdaptiveReplacement::default()),
        Box::new(WTinyLfu::default()),
    ]
}

/// The expert with the highest score; of equals, the first.
pub fn best(scores: &[f32]) -> usize {
    (0..scores.len()).fold(0, |best, expert| if scores[expert] > scores[best] { expert } else { best })
}
