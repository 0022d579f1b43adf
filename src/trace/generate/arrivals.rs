//! The traces of the Raven paper: each key has gaps of its own, drawn from one family of
//! distributions, with a mean that makes popularity Zipf's.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::{Event, Parameters, Workload};

/// Every key has a place in a heap.
pub const MAX_KEYS: u64 = 10_000_000;

/// `gap` maps a uniform draw from [0, 1) to a gap whose mean is 1.
fn renewals(&Parameters { keys, alpha, .. }: &Parameters, gap: fn(f64) -> f64) -> Workload {
    // The bits of positive floats are in the order of their values.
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

/// Of shape 2.
pub fn pareto(parameters: &Parameters) -> Workload {
    renewals(parameters, |sample| 0.5 / (1.0 - sample).sqrt())
}
