//! A GRU that embeds a history, and a mixture density network of log-normals over it.

use candle_core::{D, Result, Tensor};
use candle_nn::ops::{log_softmax, sigmoid};

use super::Candidate;
use super::params::RavenParams;
use crate::learn::descent::rows;
use crate::learn::weights::{Dense, Weights};
use crate::policy::learned::history::{GAPS, History, size_feature, time_feature};

const WIDTH: usize = 32;

/// A candidate and its residual time in periods, observed or censored.
#[derive(Clone, Copy)]
pub struct Example {
    pub candidate: Candidate,
    pub residual: f32,
    pub is_observed: bool,
}

/// Gaussian mixtures over the natural logarithm of the residual time. Each tensor has a row per candidate
/// and a column per component.
pub struct Mixtures {
    pub log_weights: Tensor,
    pub means: Tensor,
    pub log_deviations: Tensor,
}

pub struct Network {
    pub weights: Weights,
    /// The GRU's initial state summarises the gaps that are no longer kept.
    start: Dense,
    gates_of_gap: Dense,
    gates_of_state: Dense,
    hidden: [Dense; 2],
    output: Dense,
}

fn thirds(columns: &Tensor) -> Result<[Tensor; 3]> {
    let width = columns.dim(1)? / 3;
    Ok([columns.narrow(1, 0, width)?, columns.narrow(1, width, width)?, columns.narrow(1, 2 * width, width)?])
}

impl Network {
    pub fn new(
        &RavenParams { embedding, components, .. }: &RavenParams,
        mut weights: Weights,
    ) -> Result<Self> {
        Ok(Self {
            start: weights.dense("start", 2, embedding)?,
            gates_of_gap: weights.dense("gru.gap", 2, 3 * embedding)?,
            gates_of_state: weights.dense("gru.state", embedding, 3 * embedding)?,
            hidden: [
                weights.dense("hidden1", embedding + 2, WIDTH)?,
                weights.dense("hidden2", WIDTH, WIDTH)?,
            ],
            output: weights.dense("output", WIDTH, 3 * components)?,
            weights,
        })
    }

    pub fn embed(&self, histories: &[History]) -> Result<Tensor> {
        let summaries = rows(histories, History::summary_features)?;
        let mut state = self.start.apply(&summaries)?.tanh()?;
        for step in 0..GAPS {
            let gaps = rows(histories, |history| history.gap_features()[step])?;
            let [reset, keep, new] = thirds(&self.gates_of_gap.apply(&gaps)?)?;
            let [own_reset, own_keep, own_new] = thirds(&self.gates_of_state.apply(&state)?)?;
            let new = (new + sigmoid(&(reset + own_reset)?)? * own_new)?.tanh()?;
            state = (&new + sigmoid(&(keep + own_keep)?)? * (state - &new)?)?;
        }
        Ok(state)
    }

    pub fn mixtures(&self, embeddings: &Tensor, candidates: &[Candidate]) -> Result<Mixtures> {
        let rest = rows(candidates, |candidate| [size_feature(candidate.size), time_feature(candidate.age)])?;
        let inputs = Tensor::cat(&[embeddings, &rest], 1)?;
        let hidden = self.hidden.iter().try_fold(inputs, |values, layer| layer.apply(&values)?.relu())?;
        let [weights, means, deviations] = thirds(&self.output.apply(&hidden)?)?;
        Ok(Mixtures {
            log_weights: log_softmax(&weights.contiguous()?, D::Minus1)?,
            means: (means * 4.0)?,
            // Bounded, or a component would collapse onto one example.
            log_deviations: deviations.tanh()?.affine(2.0, -0.5)?,
        })
    }

    /// The mean negative log-likelihood: the density for an observed residual, and the survival function
    /// for a censored one.
    pub fn loss(&self, examples: &[Example]) -> Result<Tensor> {
        let (candidates, histories): (Vec<_>, Vec<_>) =
            examples.iter().map(|example| (example.candidate, example.candidate.history)).unzip();
        let Mixtures { log_weights, means, log_deviations } =
            self.mixtures(&self.embed(&histories)?, &candidates)?;
        let residuals = rows(examples, |example| [example.residual.max(1e-4).ln()])?;
        let scores = (residuals.broadcast_sub(&means)? / log_deviations.exp()?)?;
        let log_densities = scores.sqr()?.affine(-0.5, -0.5 * std::f64::consts::TAU.ln())?;
        let likelihood = ((log_densities - log_deviations)? + &log_weights)?.log_sum_exp(1)?;
        let tails = (scores * std::f64::consts::FRAC_1_SQRT_2)?.erf()?.affine(-0.5, 0.5)?;
        let survival = ((log_weights.exp()? * tails)?.sum(1)? + 1e-5)?.log()?;
        let is_observed = rows(examples, |example| [f32::from(example.is_observed)])?.squeeze(1)?;
        (&survival + is_observed * (likelihood - &survival)?)?.mean_all()?.neg()
    }
}
