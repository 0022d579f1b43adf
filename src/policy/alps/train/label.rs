//! Labels frames by simulation: how far each expert was behind the best in the frame that followed.

use crate::policy::Driver;
use crate::policy::alps::experts::{self, COUNT};
use crate::policy::alps::frame::Features;
use crate::policy::alps::observer::Observer;
use crate::policy::alps::sampler::{Sampler, draw, highest_draw};
use crate::policy::settings::AlpsTuning;

/// A case is simulated in up to this many stretches, each from a cold start with keys of its own.
const STRETCHES: usize = 6;
const FRAMES_PER_STRETCH: f64 = 10.0;
/// A frame where an expert collapses must not outweigh all others.
const GREATEST_REGRET: f32 = 0.5;

/// A key's hash and its size.
pub type Request = (u64, u32);

#[derive(Clone)]
pub struct Example {
    pub features: Features,
    /// Each expert's misses beyond the best one's, as a share of what the case's best expert usually misses.
    pub regrets: [f32; COUNT],
    /// The share of its case's requests that the prediction governs.
    pub weight: f32,
}

/// The experts' running totals when a prediction was due.
#[derive(Clone, Copy, Default)]
struct Tally {
    requests: usize,
    misses: [u32; COUNT],
}

/// The examples of one trace in a cache of one size. Their weights sum to one.
pub fn label(trace: &[Request], capacity: u64, tuning: AlpsTuning, seed: u64) -> Vec<Example> {
    let mean_size = trace.iter().map(|&(_, size)| f64::from(size)).sum::<f64>() / trace.len() as f64;
    let items = capacity as f64 / mean_size;
    let frame = f64::from(tuning.frame_length) * items;
    // A share of the keys in the same share of the capacity misses alike, at a fraction of the cost.
    let share = (tuning.sampled_items as f64 / items).min(1.0);
    let length = (FRAMES_PER_STRETCH * frame) as usize;
    let last_start = trace.len().saturating_sub(length).max(trace.len() / 2);

    let mut random = fastrand::Rng::with_seed(seed);
    let (mut examples, mut fewest_misses, mut requests) = (Vec::new(), 0, 0);
    for stretch in 0..STRETCHES {
        let salt = random.u64(..);
        let window = trace[last_start * stretch / STRETCHES..].iter().take(length).copied();
        let sampled = window.filter(|&(hash, _)| draw(hash, salt) <= highest_draw(share));
        let (readings, end) = simulate(sampled, (capacity as f64 * share) as u64, tuning, random.u64(..));
        examples.extend(judge(&readings, end, (frame * share) as usize));
        fewest_misses += u64::from(end.misses.into_iter().min().unwrap_or(0));
        requests += end.requests;
    }
    let miss_ratio = fewest_misses as f32 / requests as f32;
    let total: f32 = examples.iter().map(|example| example.weight).sum();
    for example in &mut examples {
        example.weight /= total;
        example.regrets = example.regrets.map(|regret| (regret / miss_ratio).min(GREATEST_REGRET));
    }
    examples
}

fn simulate(
    requests: impl Iterator<Item = Request>,
    capacity: u64,
    tuning: AlpsTuning,
    seed: u64,
) -> (Vec<(Features, Tally)>, Tally) {
    let mut caches = experts::Experts::new(seed).apart().map(|expert| Driver::new(expert, capacity));
    let mut sampler = Sampler::new(1, tuning.sampled_items, seed);
    let mut observer = Observer::new(1, tuning.frame_length.into());
    let (mut readings, mut tally) = (Vec::new(), Tally::default());
    for (hash, size) in requests {
        tally.requests += 1;
        for (cache, misses) in caches.iter_mut().zip(&mut tally.misses) {
            *misses += u32::from(!cache.request(hash, size));
        }
        let sample = sampler.request(hash, caches[experts::FIRST].residents());
        readings
            .extend(sample.and_then(|sample| observer.record(0, sample)).map(|features| (features, tally)));
    }
    (readings, tally)
}

/// Judges each reading by the `frame` requests after it, or as many as there were. Regrets are in misses
/// per request, and weights in requests.
fn judge(readings: &[(Features, Tally)], end: Tally, frame: usize) -> impl Iterator<Item = Example> {
    readings.iter().enumerate().filter_map(move |(index, &(features, from))| {
        let mut later = readings[index + 1..].iter().map(|&(_, tally)| tally);
        let governed = later.clone().next().unwrap_or(end).requests - from.requests;
        let to = later.find(|tally| tally.requests - from.requests >= frame / 2).unwrap_or(end);
        let misses: [u32; COUNT] = std::array::from_fn(|expert| to.misses[expert] - from.misses[expert]);
        let fewest = misses.into_iter().min()?;
        let regrets = misses.map(|misses| (misses - fewest) as f32 / (to.requests - from.requests) as f32);
        (governed > 0).then_some(Example { features, regrets, weight: governed as f32 })
    })
}
