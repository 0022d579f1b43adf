//! One window's training, a batch at a time, with early stopping.

use anyhow::ensure;
use candle_nn::{AdamW, Optimizer};

use super::Candidate;
use super::network::{Example, Network};
use super::params::RavenParams;
use super::window::Interval;
use crate::learn::weights::Values;

const BATCH: usize = 256;
const LEARNING_RATE: f64 = 0.005;
/// One interval in this many is held out for validation.
const HELD_OUT: usize = 5;
const MAX_HELD_OUT: usize = 4 * BATCH;

pub struct Training {
    intervals: Vec<Interval>,
    held_out: Vec<Example>,
    /// How many of `intervals` this epoch has used.
    used: usize,
    epochs_left: usize,
    epochs_without_gain: usize,
    /// The least loss on `held_out`, and the weights that gave it.
    best: Option<(f32, Values)>,
    optimizer: AdamW,
}

/// The interval's residual at a random age, if it lasts that long.
///
/// The age must be independent of the interval. Drawing it within each interval would overweight short ones
/// at ages that few of them reach.
fn at_random_age(interval: &Interval, random: &mut fastrand::Rng) -> Option<Example> {
    const YOUNG_AGE: f32 = 1.0 / 8.0;
    const OLDEST: f32 = 32.0;
    let age = YOUNG_AGE * ((OLDEST / YOUNG_AGE).powf(random.f32()) - 1.0);
    let candidate = Candidate { history: interval.history, size: interval.size, age };
    (age < interval.periods).then_some(Example {
        candidate,
        residual: interval.periods - age,
        is_observed: interval.is_observed,
    })
}

impl Training {
    /// `None` if there are too few intervals.
    pub fn new(
        network: &Network,
        mut intervals: Vec<Interval>,
        params: &RavenParams,
        random: &mut fastrand::Rng,
    ) -> anyhow::Result<Option<Self>> {
        random.shuffle(&mut intervals);
        intervals.truncate(2 * params.samples);
        let held_out: Vec<_> = intervals
            .split_off(intervals.len() - intervals.len() / HELD_OUT)
            .repeat(4)
            .iter()
            .filter_map(|interval| at_random_age(interval, random))
            .take(MAX_HELD_OUT)
            .collect();
        let optimizer = AdamW::new_lr(network.weights.variables(), LEARNING_RATE)?;
        Ok((!held_out.is_empty()).then_some(Self {
            intervals,
            held_out,
            used: 0,
            epochs_left: params.epochs,
            epochs_without_gain: 0,
            best: None,
            optimizer,
        }))
    }

    pub fn memory(&self) -> usize {
        self.intervals.capacity() * size_of::<Interval>() + size_of_val(&*self.held_out)
    }

    /// At the end, returns the best weights and their loss.
    pub fn step(
        &mut self,
        network: &Network,
        patience: usize,
        random: &mut fastrand::Rng,
    ) -> anyhow::Result<Option<(f32, Values)>> {
        let mut batch = Vec::with_capacity(BATCH);
        while batch.len() < BATCH
            && let Some(interval) = self.intervals.get(self.used)
        {
            self.used += 1;
            batch.extend(at_random_age(interval, random));
        }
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
        if self.best.as_ref().is_none_or(|(min, _)| loss < *min) {
            (self.best, self.epochs_without_gain) = (Some((loss, network.weights.values()?)), 0);
        }
        (self.used, self.epochs_left) = (0, self.epochs_left - 1);
        random.shuffle(&mut self.intervals);
        Ok(self.best.take_if(|_| self.epochs_left == 0 || self.epochs_without_gain == patience))
    }
}
