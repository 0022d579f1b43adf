//! Turns the simulated misses into a curve that never rises with memory, or says why there is none to trust.

use super::counts::{Counts, HALF, SIZES, TODAY, TWICE};

const MIN_READS: f64 = 1000.0;
/// How far the simulation of today's memory may be from the measured misses.
const MAX_DISAGREEMENT: f64 = 0.15;
/// The sampling error at half and at twice the memory, as a share of the misses there or today.
const MAX_ERROR: f64 = 0.2;
/// A sample is a little too large or too small for its memory, and an application reacts to its misses. So a
/// difference from today's misses may be off by this share, beyond its sampling error.
const MODEL_ERROR: f64 = 0.2;
/// So many misses for each read matter to nobody, however inexact they are.
const NEGLIGIBLE: f64 = 0.001;

#[derive(Clone, Copy, Debug)]
pub struct Point {
    /// For each of today's reads.
    pub miss_ratio: f64,
    pub error: f64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Withheld {
    FewReads,
    FewKeys,
    /// With the simulated miss ratio, and the measured one.
    Disagrees(f64, f64),
}

impl Withheld {
    pub fn label(self) -> &'static str {
        match self {
            Self::FewReads => "few_reads",
            Self::FewKeys => "few_keys",
            Self::Disagrees(..) => "disagrees",
        }
    }
}

/// `counts` are those of an interval.
pub fn curve(counts: &Counts) -> Result<[Point; SIZES], Withheld> {
    if counts.reads < MIN_READS {
        return Err(Withheld::FewReads);
    }
    let ratios = never_rising(std::array::from_fn(|size| counts.simulated_misses(size) / counts.reads));
    let (measured, error) =
        (counts.misses / counts.reads, |size: usize| counts.extra_misses[size].error() / counts.reads);
    if [HALF, TWICE].into_iter().any(|size| error(size) > MAX_ERROR * ratios[size].max(measured) + NEGLIGIBLE)
    {
        return Err(Withheld::FewKeys);
    }
    let simulated = counts.simulated_misses(TODAY) / counts.reads;
    let disagreement = (simulated - measured).abs();
    if disagreement > MAX_DISAGREEMENT * measured + NEGLIGIBLE {
        return Err(Withheld::Disagrees(simulated, measured));
    }
    let model_error = |size: usize| disagreement + MODEL_ERROR * (ratios[size] - measured).abs();
    Ok(std::array::from_fn(|size| Point { miss_ratio: ratios[size], error: error(size) + model_error(size) }))
}

/// Isotonic regression, by its min-max formula.
fn never_rising(values: [f64; SIZES]) -> [f64; SIZES] {
    let mean =
        |first: usize, last: usize| values[first..=last].iter().sum::<f64>() / (last + 1 - first) as f64;
    std::array::from_fn(|size| {
        let highest_from = |first| (size..SIZES).map(|last| mean(first, last)).fold(f64::MIN, f64::max);
        (0..=size).map(highest_from).fold(f64::MAX, f64::min)
    })
}

/// The simulated misses as counters. None ever falls, and over any interval none grows more than one for less memory.
/// What that holds back is made up later.
#[derive(Clone, Copy, Default)]
pub struct MissCounters {
    pub by_memory: [f64; SIZES],
    pub lru: f64,
}

impl MissCounters {
    /// `counts` are since the start.
    pub fn advance_to(&mut self, counts: &Counts) {
        let owed = std::array::from_fn(|size| counts.simulated_misses(size) - self.by_memory[size]);
        self.by_memory.iter_mut().zip(never_rising(owed)).for_each(|(misses, owed)| *misses += owed.max(0.0));
        self.lru = self.lru.max(counts.simulated_misses(SIZES));
    }
}
