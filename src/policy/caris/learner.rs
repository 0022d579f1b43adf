//! Judges each inference window with the latest network, and retrains it as requests come in.

use std::collections::VecDeque;
use std::sync::Arc;

use prometheus::Gauge;

use super::network::{Network, REFUSE, best};
use super::training::{Replay, Training, auroc};
use super::{Access, NAME, Token};
use crate::learn::weights::{self, Values, Weights};
use crate::learn::{Learner, Progress};
use crate::policy::Setup;
use crate::policy::history::Archive;
use crate::policy::network_tuning::CarisTuning;
use crate::policy::verdicts::{Extent, Mailbox, Verdict};

/// Labelled tokens kept, in multiples of `retrain-every`.
const REPLAY_ROUNDS: usize = 3;
/// Bounds the replay when the affinity range is long.
const MOST_TOKENS: usize = 1 << 16;
/// What a step's values and gradients take, for each unit of width and each token of a sequence.
const STEP_BYTES: usize = 4 << 10;

pub struct Gatekeeper {
    serving: Network,
    has_model: bool,
    trainee: Network,
    training: Option<Training>,
    /// The history window, then the inference window.
    sequence: VecDeque<Token>,
    /// The tokens of sampled keys, with their times.
    replay: VecDeque<(Token, u32)>,
    /// Of those, how many came since the last training began.
    fresh: usize,
    /// In this training, the labelled tokens that no earlier one has had.
    unseen: usize,
    histories: Archive,
    now: u32,
    mailboxes: Vec<Arc<Mailbox>>,
    auroc: Gauge,
    scorings: u32,
    tuning: CarisTuning,
    random: fastrand::Rng,
}

impl Gatekeeper {
    pub fn new(setup: &Setup, mailboxes: Vec<Arc<Mailbox>>) -> anyhow::Result<Self> {
        let (tuning, seed) = (setup.settings.tuning.caris, setup.settings.seed);
        let auroc =
            Gauge::new("forecached_caris_affinity_auroc", "Affinity AUROC on requests not yet trained on.")?;
        setup.runtime.export(&auroc);
        let serving = Network::new(&tuning, Weights::new(false, seed))?;
        Ok(Self {
            sequence: vec![Token::default(); serving.encoder.length].into(),
            serving,
            has_model: false,
            trainee: Network::new(&tuning, Weights::new(true, seed))?,
            training: None,
            replay: VecDeque::new(),
            fresh: 0,
            unseen: 0,
            histories: Archive::default(),
            now: 0,
            mailboxes,
            auroc,
            scorings: 0,
            tuning,
            random: fastrand::Rng::with_seed(!seed),
        })
    }

    fn sampled_share(&self, cache: Extent) -> f64 {
        (self.tuning.simulated_items as f64 / cache.items_when_full.max(1) as f64).min(1.0)
    }

    fn observe(&mut self, accesses: &[Access], cache: Extent) {
        let room = Archive::room(self.tuning.history, cache.items_when_full, cache.capacity);
        let highest_sampled = (self.sampled_share(cache) * f64::from(u32::MAX)) as u32;
        for &Access { hash, size, is_read, .. } in accesses {
            self.now = self.now.wrapping_add(1);
            let history = self.histories.take(hash).after(is_read, self.now, cache.items_when_full);
            self.histories.put(hash, history, room);
            let token = Token { hash, size, is_read, history };
            self.sequence.pop_front();
            self.sequence.push_back(token);
            if self.tuning.online && hash as u32 <= highest_sampled {
                self.replay.drain(..self.replay.len().saturating_sub(MOST_TOKENS - 1));
                self.replay.push_back((token, self.now));
                self.fresh += 1;
            }
        }
    }

    fn judge(&mut self, accesses: &[Access]) -> anyhow::Result<Vec<Verdict>> {
        let opinions = self.serving.apply(self.sequence.make_contiguous())?.opinions()?;
        let judged = accesses
            .iter()
            .zip(&opinions[opinions.len() - accesses.len()..])
            .filter(|(access, _)| access.is_new);
        Ok(judged
            .map(|(access, opinion)| Verdict {
                ticket: access.ticket,
                is_averse: best(opinion.logits, opinion.mask(false, &self.tuning)) == REFUSE,
            })
            .collect())
    }

    fn begin_training(&mut self, cache: Extent) -> anyhow::Result<()> {
        let range = (self.tuning.affinity_range * cache.items_when_full as f32) as u32;
        let labelled = self.replay.partition_point(|&(_, time)| self.now.wrapping_sub(time) >= range);
        self.replay.drain(..labelled.saturating_sub(REPLAY_ROUNDS * self.tuning.retrain_every));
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
            .opinions
            .iter()
            .map(|opinion| opinion.affinity)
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

impl Learner for Gatekeeper {
    type Sample = Access;

    fn learn(&mut self, shard: usize, accesses: &[Access]) -> anyhow::Result<Progress> {
        let cache = Mailbox::total_extent(self.mailboxes.iter().map(Arc::as_ref));
        self.observe(accesses, cache);
        if self.has_model && accesses.iter().any(|access| access.is_new) {
            let verdicts = self.judge(accesses)?;
            self.mailboxes[shard].post(&verdicts);
        }
        if self.fresh >= self.tuning.retrain_every && self.training.is_none() {
            self.begin_training(cache)?;
        }
        Ok(Progress::Collected)
    }

    /// A training's room stays charged between trainings.
    fn memory(&self) -> usize {
        let CarisTuning { width, layers, online, .. } = self.tuning;
        let has_trained = online && (self.has_model || self.is_training());
        let step = usize::from(has_trained) * STEP_BYTES * width * layers * self.sequence.len();
        // The replay, and a training's copy, opinions and episode; two networks, gradients and two moments.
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
        if training.step(&self.trainee, &self.tuning, &mut self.random)? {
            return self.serve(&self.trainee.weights.values()?).map(|()| Progress::Ran);
        }
        self.training = Some(training);
        Ok(Progress::Collected)
    }

    fn knowledge(&self) -> anyhow::Result<Vec<u8>> {
        if self.has_model { self.serving.weights.encode(NAME) } else { Ok(Vec::new()) }
    }

    fn recall(&mut self, knowledge: &[u8]) -> anyhow::Result<()> {
        self.serve(&weights::decode(NAME, knowledge)?)
    }
}
