//! Predicts for each inference window with the latest network, and retrains it as requests arrive.

use std::collections::VecDeque;
use std::sync::Arc;

use prometheus::Gauge;

use super::network::{Network, REJECT, best};
use super::params::CarisParams;
use super::training::{Replay, Training, auroc};
use super::{Access, NAME, Token};
use crate::learn::weights::{self, Values, Weights};
use crate::learn::{Learner, Progress};
use crate::policy::Setup;
use crate::policy::learned::admission::{CacheSize, Mailbox, Prediction};
use crate::policy::learned::history::HistoryCache;
use crate::sketch::KeySample;

/// Labelled tokens kept, in multiples of `retrain-every`.
const REPLAY_ROUNDS: usize = 3;
/// Bounds the replay when the affinity range is long.
const MAX_TOKENS: usize = 1 << 16;
/// The bytes of one step's activations and gradients, per unit of width and per token.
const STEP_BYTES: usize = 4 << 10;

pub struct CarisLearner {
    serving: Network,
    has_model: bool,
    trainee: Network,
    training: Option<Training>,
    /// The history window, then the inference window.
    sequence: VecDeque<Token>,
    /// The tokens of sampled keys, with their times.
    replay: VecDeque<(Token, u32)>,
    /// How many of those arrived since the last training began.
    fresh: usize,
    /// The labelled tokens of this training that no earlier one has used.
    unseen: usize,
    histories: HistoryCache,
    now: u32,
    mailboxes: Vec<Arc<Mailbox>>,
    auroc: Gauge,
    scorings: u32,
    params: CarisParams,
    random: fastrand::Rng,
}

impl CarisLearner {
    pub fn new(setup: &Setup, mailboxes: Vec<Arc<Mailbox>>) -> anyhow::Result<Self> {
        let (params, seed) = (setup.settings.tuning.get::<CarisParams>()?, setup.settings.seed);
        let auroc =
            Gauge::new("forecached_caris_affinity_auroc", "Affinity AUROC on requests not yet trained on.")?;
        setup.runtime.export(&auroc);
        let serving = Network::new(&params, Weights::new(false, seed))?;
        Ok(Self {
            sequence: vec![Token::default(); serving.encoder.length].into(),
            serving,
            has_model: false,
            trainee: Network::new(&params, Weights::new(true, seed))?,
            training: None,
            replay: VecDeque::new(),
            fresh: 0,
            unseen: 0,
            histories: HistoryCache::default(),
            now: 0,
            mailboxes,
            auroc,
            scorings: 0,
            params,
            random: fastrand::Rng::with_seed(!seed),
        })
    }

    fn sampled_share(&self, cache: CacheSize) -> f64 {
        (self.params.simulated_items as f64 / cache.items_when_full.max(1) as f64).min(1.0)
    }

    fn observe(&mut self, accesses: &[Access], cache: CacheSize) {
        let max_keys = HistoryCache::capacity_for(self.params.history, cache.items_when_full, cache.capacity);
        let sample = KeySample::with_rate(self.sampled_share(cache));
        for &Access { hash, stable_hash, size, is_read, .. } in accesses {
            self.now = self.now.wrapping_add(1);
            let history = self.histories.take(hash).after(is_read, self.now, cache.items_when_full);
            self.histories.put(hash, history, max_keys);
            let token = Token { hash: stable_hash, size, is_read, history };
            self.sequence.pop_front();
            self.sequence.push_back(token);
            if self.params.online && sample.contains(hash) {
                self.replay.drain(..self.replay.len().saturating_sub(MAX_TOKENS - 1));
                self.replay.push_back((token, self.now));
                self.fresh += 1;
            }
        }
    }

    fn predict(&mut self, accesses: &[Access]) -> anyhow::Result<Vec<Prediction>> {
        let evaluations = self.serving.apply(self.sequence.make_contiguous())?.evaluations()?;
        let writes = accesses
            .iter()
            .zip(&evaluations[evaluations.len() - accesses.len()..])
            .filter(|(access, _)| access.is_write);
        Ok(writes
            .map(|(access, evaluation)| Prediction {
                ticket: access.ticket,
                is_averse: best(evaluation.logits, evaluation.mask(false, &self.params)) == REJECT,
            })
            .collect())
    }

    fn begin_training(&mut self, cache: CacheSize) -> anyhow::Result<()> {
        let range = (self.params.affinity_range * cache.items_when_full as f32) as u32;
        let labelled = self.replay.partition_point(|&(_, time)| self.now.wrapping_sub(time) >= range);
        self.replay.drain(..labelled.saturating_sub(REPLAY_ROUNDS * self.params.retrain_every));
        let (tokens, times) = self.replay.iter().copied().unzip();
        let replay = Replay {
            tokens,
            times,
            range,
            capacity: (cache.capacity as f64 * self.sampled_share(cache)) as u64,
        };
        self.unseen = std::mem::take(&mut self.fresh) / 2;
        if replay.labelled() >= 2 * self.serving.encoder.length {
            self.trainee.weights.assign(&self.serving.weights.values()?)?;
            self.training = Some(Training::new(&self.trainee, replay)?);
        }
        Ok(())
    }

    /// Averages over about the last eight trainings.
    fn score(&mut self, training: &Training) {
        let scored = training
            .evaluations
            .iter()
            .map(|evaluation| evaluation.affinity)
            .zip(training.is_friendly.iter().copied());
        if let Some(score) = auroc(scored.rev().take(self.unseen).collect()) {
            self.scorings = (self.scorings + 1).min(8);
            self.auroc.add((score - self.auroc.get()) / f64::from(self.scorings));
        }
    }

    fn serve(&mut self, values: &Values) -> anyhow::Result<()> {
        self.serving.weights.assign(values)?;
        self.has_model = true;
        Ok(())
    }
}

impl Learner for CarisLearner {
    type Sample = Access;

    fn learn(&mut self, shard: usize, accesses: &[Access]) -> anyhow::Result<Progress> {
        let cache = Mailbox::total_size(self.mailboxes.iter().map(Arc::as_ref));
        self.observe(accesses, cache);
        if self.has_model && accesses.iter().any(|access| access.is_write) {
            let predictions = self.predict(accesses)?;
            self.mailboxes[shard].post(&predictions);
        }
        if self.fresh >= self.params.retrain_every && self.training.is_none() {
            self.begin_training(cache)?;
        }
        Ok(Progress::Collected)
    }

    /// Training memory stays charged between trainings.
    fn memory(&self) -> usize {
        let CarisParams { width, layers, online, .. } = self.params;
        let has_trained = online && (self.has_model || self.is_training());
        let step = usize::from(has_trained) * STEP_BYTES * width * layers * self.sequence.len();
        // The replay, with a training's copy, evaluations and episode; two networks, gradients and Adam's
        // two moments.
        4 * self.replay.len() * size_of::<Token>()
            + 5 * self.serving.weights.memory()
            + step
            + self.histories.memory()
    }

    fn is_training(&self) -> bool {
        self.training.is_some()
    }

    fn train_step(&mut self) -> anyhow::Result<Progress> {
        let Some(mut training) = self.training.take() else { return Ok(Progress::Collected) };
        if self.has_model && training.is_about_to_begin() {
            self.score(&training);
        }
        if training.step(&self.trainee, &self.params, &mut self.random)? {
            return self.serve(&self.trainee.weights.values()?).map(|()| Progress::Ran);
        }
        self.training = Some(training);
        Ok(Progress::Collected)
    }

    fn export_model(&self) -> anyhow::Result<Vec<u8>> {
        if self.has_model { self.serving.weights.encode(NAME) } else { Ok(Vec::new()) }
    }

    fn import_model(&mut self, bytes: &[u8]) -> anyhow::Result<()> {
        self.serve(&weights::decode(NAME, bytes)?)
    }
}
