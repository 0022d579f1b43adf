//! The encoder's three heads, and the rule for which actions are valid.

use candle_core::{Result, Tensor};

use super::Token;
use super::encoder::Encoder;
use super::params::CarisParams;
use crate::learn::weights::{Dense, Weights};

pub const REJECT: usize = 0;
pub const ADMIT: usize = 1;
pub const EMPTY: usize = 2;
pub const ACTIONS: usize = 3;

pub type Mask = [bool; ACTIONS];

struct Head([Dense; 2]);

impl Head {
    fn new(name: &str, width: usize, outputs: usize, weights: &mut Weights) -> Result<Self> {
        Ok(Self([
            weights.dense(&format!("{name}.hidden"), width, width)?,
            weights.dense(&format!("{name}.output"), width, outputs)?,
        ]))
    }

    fn apply(&self, states: &Tensor) -> Result<Tensor> {
        self.0[1].apply(&self.0[0].apply(states)?.relu()?)
    }
}

pub struct Network {
    pub weights: Weights,
    pub encoder: Encoder,
    affinity: Head,
    actor: Head,
    critic: Head,
}

/// A row for each token.
pub struct Outputs {
    /// The logit of the probability that the key returns within the affinity range.
    pub affinity: Tensor,
    pub logits: Tensor,
    /// The symlog of each action's value.
    pub values: Tensor,
}

/// One row of [`Outputs`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Evaluation {
    pub affinity: f32,
    pub logits: [f32; ACTIONS],
    pub values: [f32; ACTIONS],
}

impl Network {
    pub fn new(params: &CarisParams, mut weights: Weights) -> Result<Self> {
        Ok(Self {
            encoder: Encoder::new(params, &mut weights)?,
            affinity: Head::new("affinity", params.width, 1, &mut weights)?,
            actor: Head::new("actor", params.width, ACTIONS, &mut weights)?,
            critic: Head::new("critic", params.width, ACTIONS, &mut weights)?,
            weights,
        })
    }

    pub fn apply(&self, tokens: &[Token]) -> Result<Outputs> {
        let states = self.encoder.apply(tokens)?;
        Ok(Outputs {
            affinity: self.affinity.apply(&states)?.squeeze(1)?,
            logits: self.actor.apply(&states)?,
            values: self.critic.apply(&states)?,
        })
    }
}

impl Outputs {
    pub fn evaluations(&self) -> Result<Vec<Evaluation>> {
        let flat = |tensor: &Tensor| tensor.flatten_all()?.to_vec1::<f32>();
        let (affinity, logits, values) = (flat(&self.affinity)?, flat(&self.logits)?, flat(&self.values)?);
        let rows = logits.as_chunks().0.iter().zip(values.as_chunks().0);
        Ok(affinity
            .iter()
            .zip(rows)
            .map(|(logit, (&logits, &values))| Evaluation {
                affinity: 1.0 / (1.0 + (-logit).exp()),
                logits,
                values,
            })
            .collect())
    }
}

impl Evaluation {
    pub fn mask(&self, is_hit: bool, params: &CarisParams) -> Mask {
        let is_friendly = !params.affinity_filter || self.affinity >= params.affinity_threshold;
        if is_hit && params.empty_action {
            return [false, false, true];
        }
        // Without the agent, affinity alone decides.
        [params.agent || !is_friendly, is_friendly, false]
    }

    pub fn probabilities(&self, mask: Mask) -> [f32; ACTIONS] {
        let highest = self.logits[best(self.logits, mask)];
        let weights: [f32; ACTIONS] =
            std::array::from_fn(
                |action| if mask[action] { (self.logits[action] - highest).exp() } else { 0.0 },
            );
        weights.map(|weight| weight / weights.iter().sum::<f32>())
    }
}

/// The valid action with the highest score.
pub fn best(scores: [f32; ACTIONS], mask: Mask) -> usize {
    (0..ACTIONS)
        .filter(|&action| mask[action])
        .max_by(|&one, &other| scores[one].total_cmp(&scores[other]))
        .unwrap_or(EMPTY)
}
