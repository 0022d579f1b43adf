//! Read-only workloads, each a sequence of key numbers.

use fastrand::Rng;

use super::zipf::Zipf;
use super::{Event, Parameters, Workload};

fn reads(mut key: impl FnMut(u64, &mut Rng) -> u64 + 'static) -> Workload {
    Box::new(move |step, random| Event::read_of(key(step, random)))
}

pub fn zipf(parameters: &Parameters) -> Workload {
    let popularity = Zipf::new(parameters.keys, parameters.alpha);
    reads(move |_, random| popularity.sample(random))
}

pub fn uniform(&Parameters { keys, .. }: &Parameters) -> Workload {
    reads(move |_, random| random.u64(..keys))
}

pub fn cycle(&Parameters { keys, .. }: &Parameters) -> Workload {
    reads(move |step, _| step % keys)
}

/// Zipf traffic, interrupted for one period in three by a scan of keys that are never reused.
pub fn scan(&Parameters { keys, alpha, .. }: &Parameters) -> Workload {
    let (popularity, period) = (Zipf::new(keys, alpha), keys.div_ceil(5));
    reads(move |step, random| if step / period % 3 == 2 { keys + step } else { popularity.sample(random) })
}

/// Zipf traffic that moves to wholly new keys at the start of each phase.
pub fn shift(&Parameters { keys, alpha, length, .. }: &Parameters) -> Workload {
    let popularity = Zipf::new(keys, alpha);
    reads(move |step, random| (step / length).wrapping_mul(keys + 1).wrapping_add(popularity.sample(random)))
}

/// Four regimes in turn, each on keys that no earlier phase used.
pub fn phases(&Parameters { keys, alpha, length, .. }: &Parameters) -> Workload {
    let (popularity, hot) = (Zipf::new(keys, alpha), Zipf::new(keys / 8, alpha / 2.0));
    reads(move |step, random| {
        let (phase, step) = (step / length, step % length);
        let key = match phase % 4 {
            // Frequency: static popularity.
            0 => popularity.sample(random),
            // Recency: a sliding window, whose old keys are never reused.
            1 => step / 8 + random.u64(..keys.div_ceil(16)),
            // A loop.
            2 => step % keys.div_ceil(4),
            // A hot set amid a scan.
            _ if random.bool() => hot.sample(random),
            _ => keys + step,
        };
        phase.wrapping_mul(keys + length).wrapping_add(key)
    })
}
