//! Rows, fragments and pages. The cheap items are the small ones, so the fewest misses are not the least time.

use super::shares::Shares;
use super::zipf::Zipf;
use super::{Event, Parameters, Workload};
use crate::trace::{Cost, SizeRange};

/// About 72 MiB of values.
pub const DEFAULT_KEYS: u64 = 140_000;

struct Family {
    shape: &'static str,
    /// In percent of the requests.
    traffic: usize,
    size: u32,
    cost: Option<Cost>,
}

const FAMILIES: [Family; 3] = [
    Family { shape: "row:#", traffic: 85, size: 200, cost: Cost::from_micros(1_000) },
    Family { shape: "fragment:#", traffic: 10, size: 2 << 10, cost: Cost::from_micros(15_000) },
    Family { shape: "page:#", traffic: 5, size: 12 << 10, cost: Cost::from_micros(150_000) },
];

/// The keys are shared out so that each family has as many bytes.
pub fn mix(&Parameters { keys, alpha, .. }: &Parameters) -> Workload {
    let bytes = keys as f64 / FAMILIES.iter().map(|family| f64::from(family.size).recip()).sum::<f64>();
    let ranks = FAMILIES.map(|family| Zipf::new((bytes / f64::from(family.size)).round() as u64, alpha));
    let shares = Shares::new(FAMILIES.iter().map(|family| family.traffic));
    Box::new(move |_, random| {
        let index = shares.sample(random);
        let Family { shape, size, cost, .. } = FAMILIES[index];
        let sizes = Some(SizeRange::new(size, size));
        Event { shape, sizes, cost, ..Event::read_of(ranks[index].sample(random)) }
    })
}
