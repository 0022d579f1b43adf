//! One round of incremental training: an episode under the serving network, then batches of PPO,
//! double Q-learning and the affinity loss.

use anyhow::ensure;
use candle_core::{D, Device, Result, Tensor};
use candle_nn::{AdamW, Optimizer, ParamsAdamW};

use super::Token;
use super::episode::{self, Step};
use super::network::{ACTIONS, Evaluation, Network, Outputs, best};
use super::params::CarisParams;

/// Sequences in a batch.
const BATCH: usize = 4;
const LEARNING_RATE: f64 = 0.004;
const WEIGHT_DECAY: f64 = 0.1;
const CLIP: f32 = 0.1;
/// The episode is replayed under the trainee this often, so that PPO's clipping does not stall learning.
const STEPS_PER_EPISODE: usize = 24;

pub fn symlog(value: f32) -> f32 {
    value.signum() * value.abs().ln_1p()
}

pub fn symexp(value: f32) -> f32 {
    value.signum() * value.abs().exp_m1()
}

/// Past requests of the sampled keys.
pub struct Replay {
    pub tokens: Vec<Token>,
    /// How soon a key must return to be cache-friendly, in requests of all keys.
    pub range: u32,
    /// The time of each token, in those requests.
    pub times: Vec<u32>,
    /// The simulated cache's capacity.
    pub capacity: u64,
}

impl Replay {
    /// How many tokens are old enough for their labels to be known.
    pub fn labelled(&self) -> usize {
        let now = self.times.last().copied().unwrap_or(0);
        self.times.partition_point(|&time| now.wrapping_sub(time) >= self.range)
    }
}

pub struct Training {
    replay: Replay,
    next: Vec<usize>,
    pub is_friendly: Vec<bool>,
    /// From the network that plays the episode, whose critic is the target network.
    pub evaluations: Vec<Evaluation>,
    episode: Vec<Step>,
    steps_taken: usize,
    optimizer: AdamW,
}

fn column(values: impl Iterator<Item = f32>) -> Result<Tensor> {
    Tensor::from_iter(values, &Device::Cpu)
}

impl Training {
    /// The replay must have a whole sequence of labelled tokens.
    pub fn new(trainee: &Network, replay: Replay) -> Result<Self> {
        let next = episode::next_requests(&replay.tokens);
        let labelled = replay.labelled() / trainee.encoder.length * trainee.encoder.length;
        let returns = |now: usize| {
            replay.tokens.get(next[now]).is_some_and(|token| token.is_read)
                && replay.times[next[now]].wrapping_sub(replay.times[now]) <= replay.range
        };
        let settings =
            ParamsAdamW { lr: LEARNING_RATE, weight_decay: WEIGHT_DECAY, ..ParamsAdamW::default() };
        let optimizer = AdamW::new(trainee.weights.variables(), settings)?;
        Ok(Self {
            is_friendly: (0..labelled).map(returns).collect(),
            replay,
            next,
            evaluations: Vec::new(),
            episode: Vec::new(),
            steps_taken: 0,
            optimizer,
        })
    }

    /// Whether all evaluations are done, and come from the network as it was before this training.
    pub fn is_about_to_begin(&self) -> bool {
        self.steps_taken == 0 && self.evaluations.len() == self.is_friendly.len()
    }

    /// Returns whether the training is over.
    pub fn step(
        &mut self,
        trainee: &Network,
        params: &CarisParams,
        random: &mut fastrand::Rng,
    ) -> anyhow::Result<bool> {
        let (length, labelled) = (trainee.encoder.length, self.is_friendly.len());
        if self.evaluations.len() < labelled {
            let sequences = self.evaluations.len()..labelled.min(self.evaluations.len() + 2 * BATCH * length);
            self.evaluations.extend(trainee.apply(&self.replay.tokens[sequences])?.evaluations()?);
            return Ok(false);
        }
        if self.episode.is_empty() {
            self.episode = episode::play(
                &self.replay.tokens,
                &self.next,
                &self.evaluations,
                self.replay.capacity,
                params,
                random,
            );
        }
        let starts: Vec<_> = (0..BATCH).map(|_| random.usize(..=labelled - length)).collect();
        let positions: Vec<_> = starts.into_iter().flat_map(|start| start..start + length).collect();
        // Key dropout: half of the keys are randomised, so that the network does not overfit to their
        // embeddings.
        let mask_key = |&position: &usize| {
            let token = self.replay.tokens[position];
            if random.bool() { Token { hash: random.u64(..), ..token } } else { token }
        };
        let tokens: Vec<_> = positions.iter().map(mask_key).collect();
        let loss = self.loss(&trainee.apply(&tokens)?, &positions, params)?;
        ensure!(loss.to_scalar::<f32>()?.is_finite(), "training diverged");
        self.optimizer
            .set_learning_rate(LEARNING_RATE * (1.0 - self.steps_taken as f64 / params.steps as f64));
        self.optimizer.backward_step(&loss)?;
        self.steps_taken += 1;
        if self.steps_taken.is_multiple_of(STEPS_PER_EPISODE) {
            (self.evaluations, self.episode) = Default::default();
        }
        Ok(self.steps_taken == params.steps)
    }

    fn loss(&self, outputs: &Outputs, positions: &[usize], params: &CarisParams) -> Result<Tensor> {
        let labels = column(positions.iter().map(|&position| self.is_friendly[position].into()))?;
        let logits = &outputs.affinity;
        let affinity = ((logits.relu()? - logits * labels)? + (logits.abs()?.neg()?.exp()? + 1.0)?.log()?)?
            .mean_all()?;
        if !params.agent {
            return Ok(affinity);
        }
        let steps: Vec<_> = positions.iter().map(|&position| self.episode[position]).collect();
        let evaluations = outputs.evaluations()?;
        let actions =
            Tensor::from_iter(steps.iter().map(|step| step.action as u32), &Device::Cpu)?.unsqueeze(1)?;
        let targets = column(
            (0..positions.len()).map(|row| self.target(positions, &evaluations, row, params.discount)),
        )?;
        let critic = ((outputs.values.gather(&actions, 1)?.squeeze(1)? - targets)?.sqr()?.mean_all()? * 0.5)?;
        (affinity + critic)? + actor_loss(&outputs.logits, &actions, &steps, &evaluations, params.entropy)?
    }

    /// Double Q-learning: the trainee picks the next action, and the target critic values it.
    fn target(&self, positions: &[usize], evaluations: &[Evaluation], row: usize, discount: f32) -> f32 {
        let next = (positions[row] + 1).min(self.episode.len() - 1);
        let chooser = if positions.get(row + 1) == Some(&next) {
            &evaluations[row + 1]
        } else {
            &self.evaluations[next]
        };
        let value = self.evaluations[next].values[best(chooser.values, self.episode[next].mask)];
        symlog(self.episode[positions[row]].reward + discount * symexp(value))
    }

    #[cfg(test)]
    pub fn loss_of_first_sequence(&self, trainee: &Network, params: &CarisParams) -> Result<Tensor> {
        let positions: Vec<_> = (0..trainee.encoder.length).collect();
        self.loss(&trainee.apply(&self.replay.tokens[..positions.len()])?, &positions, params)
    }
}

/// PPO's clipped objective, over the steps that had a choice.
fn actor_loss(
    logits: &Tensor,
    actions: &Tensor,
    steps: &[Step],
    evaluations: &[Evaluation],
    entropy_weight: f64,
) -> Result<Tensor> {
    let invalid_penalty =
        column(steps.iter().flat_map(|step| step.mask.map(|is_valid| if is_valid { 0.0 } else { -1e8 })))?;
    let log_probabilities =
        candle_nn::ops::log_softmax(&(logits + invalid_penalty.reshape(((), ACTIONS))?)?, D::Minus1)?;
    let advantage = |(step, evaluation): (&Step, &Evaluation)| {
        symexp(evaluation.values[step.action]) - symexp(evaluation.values[best(evaluation.values, step.mask)])
    };
    let advantages: Vec<f32> = steps.iter().zip(evaluations).map(advantage).collect();
    let choices = steps.iter().filter(|step| step.probability < 1.0).count().max(1) as f64;
    let scale = (advantages.iter().map(|advantage| advantage * advantage).sum::<f32>() / choices as f32)
        .sqrt()
        .max(0.01);
    let advantages = column(advantages.into_iter().map(|advantage| advantage / scale))?;
    let ratios = (log_probabilities.gather(actions, 1)?.squeeze(1)?.exp()?
        / column(steps.iter().map(|step| step.probability.max(1e-3)))?)?;
    let gains = (&ratios * &advantages)?.minimum(&(ratios.clamp(1.0 - CLIP, 1.0 + CLIP)? * advantages)?)?;
    let negative_entropy = (log_probabilities.exp()? * log_probabilities)?.sum_all()?;
    ((negative_entropy * entropy_weight)? - gains.sum_all()?)? / choices
}

/// The probability that a friendly request scores above an averse one. `None` unless both occur.
pub fn auroc(mut scored: Vec<(f32, bool)>) -> Option<f64> {
    scored.sort_by(|one, other| one.0.total_cmp(&other.0));
    let (mut averse, mut friendly, mut wins) = (0.0, 0.0, 0.0);
    for ties in scored.chunk_by(|one, other| one.0 == other.0) {
        let tied_friendly = ties.iter().filter(|(_, is_friendly)| *is_friendly).count() as f64;
        let tied_averse = ties.len() as f64 - tied_friendly;
        wins += tied_friendly * (averse + tied_averse / 2.0);
        (averse, friendly) = (averse + tied_averse, friendly + tied_friendly);
    }
    (averse * friendly > 0.0).then(|| wins / (averse * friendly))
}
