//! Picks the candidate most likely to be read last, by Monte Carlo sampling.

use candle_core::{Device, Result, Tensor};
use foldhash::fast::FixedState;

use super::Candidate;
use super::network::{Mixtures, Network};
use crate::policy::Objective;
use crate::policy::learned::history::History;

/// Most keys have one of a few short histories, so the GRU seldom has to run.
const MAX_EMBEDDINGS: usize = 14_000;
/// Standard normal draws are made once, and picked from at random.
const NORMALS: usize = 1 << 12;

pub struct VictimScorer {
    embeddings: hashbrown::HashMap<History, Box<[f32]>, FixedState>,
    normals: Box<[f32]>,
    draws: usize,
    objective: Objective,
    random: fastrand::Rng,
}

impl VictimScorer {
    pub fn new(draws: usize, objective: Objective, seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        // By Box and Muller's transform.
        let normal =
            |_| (-2.0 * (1.0 - random.f32()).ln()).sqrt() * (std::f32::consts::TAU * random.f32()).cos();
        Self {
            embeddings: Default::default(),
            normals: (0..NORMALS).map(normal).collect(),
            draws,
            objective,
            random,
        }
    }

    pub fn memory(&self, embedding: usize) -> usize {
        self.embeddings.allocation_size() + (self.embeddings.len() * embedding + NORMALS) * size_of::<f32>()
    }

    /// Must follow a change of the network's weights.
    pub fn forget_embeddings(&mut self) {
        self.embeddings.clear();
    }

    fn embed(&mut self, network: &Network, candidates: &[Candidate]) -> Result<Tensor> {
        if self.embeddings.len() + candidates.len() > MAX_EMBEDDINGS {
            self.forget_embeddings();
        }
        let histories = candidates.iter().map(|candidate| candidate.history.without_time());
        let unknown: Vec<_> =
            histories.clone().filter(|history| !self.embeddings.contains_key(history)).collect();
        if !unknown.is_empty() {
            let rows = network.embed(&unknown)?.to_vec2()?;
            self.embeddings.extend(unknown.into_iter().zip(rows.into_iter().map(Vec::into_boxed_slice)));
        }
        let values: Vec<f32> =
            histories.flat_map(|history| self.embeddings[&history].iter().copied()).collect();
        Tensor::from_vec(values, (candidates.len(), ()), &Device::Cpu)
    }

    /// For each candidate, samples of the logarithm of its residual time.
    pub fn draw(&mut self, network: &Network, candidates: &[Candidate]) -> Result<Vec<f32>> {
        let Mixtures { log_weights, means, log_deviations } =
            network.mixtures(&self.embed(network, candidates)?, candidates)?;
        let flat = |values: Tensor| values.flatten_all()?.to_vec1::<f32>();
        let components = means.dim(1)?;
        let (mut bounds, means, deviations) =
            (flat(log_weights.exp()?)?, flat(means)?, flat(log_deviations.exp()?)?);
        let mut draws = Vec::with_capacity(candidates.len() * self.draws);
        for (candidate, bounds) in bounds.chunks_mut(components).enumerate() {
            (1..components).for_each(|component| bounds[component] += bounds[component - 1]);
            draws.extend((0..self.draws).map(|_| {
                let bits = self.random.u64(..);
                let uniform = (bits >> 40) as f32 / (1 << 24) as f32;
                let component = candidate * components
                    + bounds[..components - 1].iter().filter(|&&bound| bound <= uniform).count();
                means[component] + deviations[component] * self.normals[bits as usize % NORMALS]
            }));
        }
        Ok(draws)
    }

    /// `None` if there is no candidate.
    pub fn choose(&mut self, network: &Network, candidates: &[Candidate]) -> Result<Option<usize>> {
        if candidates.is_empty() {
            return Ok(None);
        }
        let mut last = vec![(f32::MIN, 0); self.draws];
        for (candidate, draws) in self.draw(network, candidates)?.chunks(self.draws).enumerate() {
            for (last, &draw) in last.iter_mut().zip(draws) {
                *last = if draw > last.0 { (draw, candidate) } else { *last };
            }
        }
        let mut scores = vec![0; candidates.len()];
        for (_, candidate) in last {
            scores[candidate] +=
                if self.objective.is_per_byte() { u64::from(candidates[candidate].size) } else { 1 };
        }
        Ok((0..candidates.len()).max_by_key(|&candidate| scores[candidate]))
    }
}
