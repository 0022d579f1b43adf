//! Labels frames by simulation, with each expert's regret in the next frame.

use crate::policy::SimCache;
use crate::policy::learned::alps::AlpsParams;
use crate::policy::learned::alps::experts::{self, COUNT};
use crate::policy::learned::alps::frame::Features;
use crate::policy::learned::alps::observer::Observer;
use crate::policy::learned::alps::sampler::Sampler;
use crate::sketch::KeySample;

/// A case is simulated in up to this many segments, each from a cold start with its own key sample.
const SEGMENTS: usize = 6;
const FRAMES_PER_SEGMENT: f64 = 10.0;
/// Clipped, so that one frame in which an expert collapses does not dominate the loss.
pub const MAX_REGRET: f32 = 0.5;

/// A key's hash and its size.
pub type Request = (u64, u32);

#[derive(Clone)]
pub struct Example {
    pub features: Features,
    /// Each expert's extra misses over the frame's best, relative to the miss ratio of the case's best
    /// expert.
    pub regrets: [f32; COUNT],
    /// The fraction of its case's requests that this prediction applies to.
    pub weight: f32,
}

/// The experts' running totals when a prediction was due.
#[derive(Clone, Copy, Default)]
struct MissCounts {
    requests: usize,
    misses: [u32; COUNT],
}

/// The examples of one trace in a cache of one size. Their weights sum to one.
pub fn label(trace: &[Request], capacity: u64, params: AlpsParams, seed: u64) -> Vec<Example> {
    let mean_size = trace.iter().map(|&(_, size)| f64::from(size)).sum::<f64>() / trace.len() as f64;
    let items = capacity as f64 / mean_size;
    let frame = f64::from(params.frame_length) * items;
    // A sample of the keys in a proportionally smaller cache has about the same miss ratio.
    let share = (params.sampled_items as f64 / items).min(1.0);
    let length = (FRAMES_PER_SEGMENT * frame) as usize;
    let last_start = trace.len().saturating_sub(length).max(trace.len() / 2);

    let mut random = fastrand::Rng::with_seed(seed);
    let (mut examples, mut min_misses, mut requests) = (Vec::new(), 0, 0);
    for segment in 0..SEGMENTS {
        let salt = random.u64(..);
        let window = trace[last_start * segment / SEGMENTS..].iter().take(length).copied();
        let sampled = window.filter(|&(hash, _)| KeySample::with_rate(share).contains_remixed(hash ^ salt));
        let (predictions, end) = simulate(sampled, (capacity as f64 * share) as u64, params, random.u64(..));
        examples.extend(compute_regrets(&predictions, end, (frame * share) as usize));
        min_misses += u64::from(end.misses.into_iter().min().unwrap_or(0));
        requests += end.requests;
    }
    let miss_ratio = min_misses as f32 / requests as f32;
    let total: f32 = examples.iter().map(|example| example.weight).sum();
    for example in &mut examples {
        example.weight /= total;
        example.regrets = example.regrets.map(|regret| (regret / miss_ratio).min(MAX_REGRET));
    }
    examples
}

fn simulate(
    requests: impl Iterator<Item = Request>,
    capacity: u64,
    params: AlpsParams,
    seed: u64,
) -> (Vec<(Features, MissCounts)>, MissCounts) {
    let mut caches = experts::Experts::new(seed).into_boxed().map(|expert| SimCache::new(expert, capacity));
    let mut sampler = Sampler::new(1, params.sampled_items, seed);
    let mut observer = Observer::new(1, params.frame_length.into());
    let (mut predictions, mut tally) = (Vec::new(), MissCounts::default());
    for (hash, size) in requests {
        tally.requests += 1;
        for (cache, misses) in caches.iter_mut().zip(&mut tally.misses) {
            *misses += u32::from(!cache.request(hash, size));
        }
        let sample = sampler.request(hash, size, caches[experts::INITIAL].residents());
        predictions
            .extend(sample.and_then(|sample| observer.record(0, sample)).map(|features| (features, tally)));
    }
    (predictions, tally)
}

/// Scores each prediction on the `frame` requests after it, or as many as remain. Regrets are in misses per
/// request, and weights in requests.
fn compute_regrets(
    predictions: &[(Features, MissCounts)],
    end: MissCounts,
    frame: usize,
) -> impl Iterator<Item = Example> {
    predictions.iter().enumerate().filter_map(move |(index, &(features, from))| {
        let mut later = predictions[index + 1..].iter().map(|&(_, tally)| tally);
        let governed = later.clone().next().unwrap_or(end).requests - from.requests;
        let to = later.find(|tally| tally.requests - from.requests >= frame / 2).unwrap_or(end);
        let misses: [u32; COUNT] = std::array::from_fn(|expert| to.misses[expert] - from.misses[expert]);
        let min = misses.into_iter().min()?;
        let regrets = misses.map(|misses| (misses - min) as f32 / (to.requests - from.requests) as f32);
        (governed > 0).then_some(Example { features, regrets, weight: governed as f32 })
    })
}
