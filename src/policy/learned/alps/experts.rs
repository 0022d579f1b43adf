//! The five policies that ALPS chooses among. All track every item, so a switch is free.

use crate::policy::classic::arc::AdaptiveReplacement;
use crate::policy::classic::hyperbolic::Hyperbolic;
use crate::policy::classic::lfu::Lfu;
use crate::policy::classic::lru::Queue;
use crate::policy::classic::w_tinylfu::WTinyLfu;
use crate::policy::{Objective, Policy};

/// An expert's number is its place here, and among the model's outputs.
pub const NAMES: [&str; COUNT] = ["lru", "lfu", "hyperbolic", "arc", "w-tinylfu"];
pub const COUNT: usize = 5;
/// ARC evicts until the first prediction: of the five, it is least often far from the best.
pub const INITIAL: usize = 3;

/// Concrete types, so that their methods are inlined.
pub struct Experts(Queue, Lfu, Hyperbolic, AdaptiveReplacement, WTinyLfu);

impl Experts {
    pub fn new(seed: u64) -> Self {
        // The model was trained on experts that do not rank by size.
        let hyperbolic = Hyperbolic::new(seed, Objective::Bytes);
        Self(Queue::lru(), Lfu::default(), hyperbolic, AdaptiveReplacement::default(), WTinyLfu::default())
    }

    #[inline(always)]
    pub fn all(&self) -> [&dyn Policy; COUNT] {
        [&self.0, &self.1, &self.2, &self.3, &self.4]
    }

    #[inline(always)]
    pub fn all_mut(&mut self) -> [&mut dyn Policy; COUNT] {
        [&mut self.0, &mut self.1, &mut self.2, &mut self.3, &mut self.4]
    }

    #[cfg(feature = "train")]
    pub fn into_boxed(self) -> [Box<dyn Policy>; COUNT] {
        [Box::new(self.0), Box::new(self.1), Box::new(self.2), Box::new(self.3), Box::new(self.4)]
    }
}

/// The expert with the highest score; of equals, the first.
pub fn best(scores: &[f32]) -> usize {
    (0..scores.len()).fold(0, |best, expert| if scores[expert] > scores[best] { expert } else { best })
}
