//! The Raven paper's synthetic traces. Each key is a renewal process: its inter-arrival times come from
//! one family of distributions, with means that give Zipf popularity.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::{Event, Parameters, Workload};

/// Bounds memory, since every key has a heap entry.
pub const MAX_KEYS: u64 = 10_000_000;

/// `gap` maps a uniform sample in [0, 1) to an inter-arrival time with mean 1.
fn renewals(&Parameters { keys, alpha, .. }: &Parameters, gap: fn(f64) -> f64) -> Workload {
    // Positive floats sort in the same order as their bit patterns.
    let due = move |now: f64, key: u64, sample| {
        Reverse(((now + gap(sample) * ((key + 1) as f64).powf(alpha)).to_bits(), key))
    };
    let mut next = BinaryHeap::new();
    Box::new(move |step, random| {
        if step == 0 {
            next.extend((0..keys).map(|key| due(0.0, key, random.f64())));
        }
        let Reverse((now, key)) = next.pop().unwrap_or_default();
        next.push(due(f64::from_bits(now), key, random.f64()));
        Event::read_of(key)
    })
}

pub fn poisson(parameters: &Parameters) -> Workload {
    renewals(parameters, |sample| (1.0 - sample).recip().ln())
}

pub fn uniform(parameters: &Parameters) -> Workload {
    renewals(parameters, |sample| 2.0 * sample)
}

/// Pareto with shape 2.
pub fn pareto(parameters: &Parameters) -> Workload {
    renewals(parameters, |sample| 0.5 / (1.0 - sample).sqrt())
}
