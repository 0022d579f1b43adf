//! A synthetic web application: key families, each with its own sizes, TTL and operation mix.

use fastrand::Rng;

use super::zipf::Zipf;
use super::{Event, Parameters, Workload};
use crate::trace::{Operation, SizeRange};

#[derive(Clone, Copy)]
enum Keys {
    /// A fixed set of `share * keys` keys, with Zipf exponent `skew * alpha`.
    Popular { share: f64, skew: f64 },
    /// Each write creates a key. Other requests go to the newest `share * keys` keys.
    Recent { share: f64 },
}

struct Family {
    prefix: &'static str,
    /// Percent of all requests.
    traffic: u32,
    keys: Keys,
    sizes: SizeRange,
    ttl: u32,
    /// Percent of the family's requests. The rest are reads.
    sets: u32,
    deletes: u32,
}

const fn family(
    prefix: &'static str,
    traffic: u32,
    keys: Keys,
    (min, max): (u32, u32),
    ttl: u32,
    (sets, deletes): (u32, u32),
) -> Family {
    Family { prefix, traffic, keys, sizes: SizeRange::new(min, max), ttl, sets, deletes }
}

const FAMILIES: [Family; 8] = [
    family("user:", 34, Keys::Popular { share: 0.4, skew: 1.0 }, (100, 600), 0, (2, 1)),
    family("product:", 18, Keys::Popular { share: 0.2, skew: 1.2 }, (400, 2000), 3600, (1, 0)),
    family("page:", 6, Keys::Popular { share: 0.05, skew: 0.9 }, (2000, 16_000), 300, (0, 0)),
    family("session:", 16, Keys::Recent { share: 0.02 }, (150, 400), 1800, (12, 2)),
    // Mostly overwritten or invalidated before the next read.
    family("feed:", 8, Keys::Popular { share: 0.25, skew: 0.5 }, (500, 3000), 0, (65, 20)),
    // Short-lived.
    family("rate:", 7, Keys::Popular { share: 0.1, skew: 0.8 }, (8, 24), 10, (40, 0)),
    // Rarely requested twice.
    family("search:", 5, Keys::Popular { share: 10.0, skew: 0.6 }, (300, 2500), 600, (0, 0)),
    // Written, and never read.
    family("event:", 6, Keys::Recent { share: 0.0 }, (200, 1200), 86_400, (100, 0)),
];

/// The generator state of one family.
struct Stream {
    family: &'static Family,
    ranks: Zipf,
    created: u64,
}

impl Stream {
    fn new(family: &'static Family, &Parameters { keys, alpha, .. }: &Parameters) -> Self {
        let (share, alpha) = match family.keys {
            Keys::Popular { share, skew } => (share, alpha * skew),
            Keys::Recent { share } => (share, 0.6),
        };
        Self { family, ranks: Zipf::new((keys as f64 * share) as u64, alpha), created: 0 }
    }

    fn next(&mut self, random: &mut Rng) -> Event {
        let &Family { prefix, keys, sizes, ttl, sets, deletes, .. } = self.family;
        let operation = match random.u32(..100) {
            sample if sample < sets => Operation::Set,
            sample if sample < sets + deletes => Operation::Delete,
            _ => Operation::Read,
        };
        let key = match keys {
            Keys::Popular { .. } => self.ranks.sample(random),
            Keys::Recent { .. } if operation == Operation::Set => {
                self.created += 1;
                self.created
            }
            Keys::Recent { .. } => self.created - self.ranks.sample(random) % (self.created + 1),
        };
        Event { prefix, key, operation, sizes: Some(sizes), ttl }
    }
}

pub fn mix(parameters: &Parameters) -> Workload {
    let mut streams = FAMILIES.each_ref().map(|family| Stream::new(family, parameters));
    let weighted_families: Vec<usize> = (FAMILIES.iter().enumerate())
        .flat_map(|(index, family)| std::iter::repeat_n(index, family.traffic as usize))
        .collect();
    Box::new(move |_, random| {
        streams[weighted_families[random.usize(..weighted_families.len())]].next(random)
    })
}
