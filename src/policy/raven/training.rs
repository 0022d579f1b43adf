//! One window's training, a batch at a time, with early stopping.

use anyhow::ensure;
use candle_nn::{AdamW, Optimizer};

use super::Subject;
use super::network::{Example, Network};
use super::window::Wait;
use crate::learn::weights::Values;
use crate::policy::network_tuning::RavenTuning;

const BATCH: usize = 256;
const LEARNING_RATE: f64 = 0.005;
/// One wait in this many is held out.
const HELD_OUT: usize = 5;
const MOST_HELD_OUT: usize = 4 * BATCH;

pub struct Training {
    waits: Vec<Wait>,
    held_out: Vec<Example>,
    /// How many of `waits` this epoch has used.
    used: usize,
    epochs_left: usize,
    epochs_without_gain: usize,
    /// The least loss on `held_out`, and the weights that gave it.
    best: Option<(f32, Values)>,
    optimizer: AdamW,
}

/// The wait as it looks at a random age, if it lasts that long.
///
/// The age must not depend on the wait. One drawn within each wait would make short waits count as
/// much as long ones, at ages that few of them reach.
fn interrupt(wait: &Wait, random: &mut fastrand::Rng) -> Option<Example> {
    const YOUNG: f32 = 1.0 / 8.0;
    const OLDEST: f32 = 32.0;
    let age = YOUNG * ((OLDEST / YOUNG).powf(random.f32()) - 1.0);
    let subject = Subject { history: wait.history, size: wait.size, age };
    (age < wait.laps).then_some(Example { subject, residual: wait.laps - age, has_ended: wait.has_ended })
}

impl Training {
    /// `None` if there are too few waits.
    pub fn new(
        network: &Network,
        mut waits: Vec<Wait>,
        tuning: &RavenTuning,
        random: &mut fastrand::Rng,
    ) -> anyhow::Result<Option<Self>> {
        random.shuffle(&mut waits);
        waits.truncate(2 * tuning.samples);
        let held_out: Vec<_> = waits
            .split_off(waits.len() - waits.len() / HELD_OUT)
            .repeat(4)
            .iter()
            .filter_map(|wait| interrupt(wait, random))
            .take(MOST_HELD_OUT)
            .collect();
        let optimizer = AdamW::new_lr(network.weights.variables(), LEARNING_RATE)?;
        Ok((!held_out.is_empty()).then_some(Self {
            waits,
            held_out,
            used: 0,
            epochs_left: tuning.epochs,
            epochs_without_gain: 0,
            best: None,
            optimizer,
        }))
    }

    pub fn memory(&self) -> usize {
        self.waits.capacity() * size_of::<Wait>() + size_of_val(&*self.held_out)
    }

    /// At the end, returns the best weights and their loss.
    pub fn step(
        &mut self,
        network: &Network,
        patience: usize,
        random: &mut fastrand::Rng,
    ) -> anyhow::Result<Option<(f32, Values)>> {
        let unused = self.waits[self.used..].iter().inspect(|_| self.used += 1);
        let batch: Vec<_> = unused.filter_map(|wait| interrupt(wait, random)).take(BATCH).collect();
        if !batch.is_empty() {
            self.optimizer.backward_step(&network.loss(&batch)?)?;
            return Ok(None);
        }
        let mut loss = 0.0;
        for examples in self.held_out.chunks(BATCH) {
            loss += network.loss(examples)?.to_scalar::<f32>()? * examples.len() as f32
                / self.held_out.len() as f32;
        }
        ensure!(loss.is_finite(), "training diverged");
        self.epochs_without_gain += 1;
        if self.best.as_ref().is_none_or(|(least, _)| loss < *least) {
            (self.best, self.epochs_without_gain) = (Some((loss, network.weights.values()?)), 0);
        }
        (self.used, self.epochs_left) = (0, self.epochs_left - 1);
        random.shuffle(&mut self.waits);
        Ok(self.best.take_if(|_| self.epochs_left == 0 || self.epochs_without_gain == patience))
    }
}
