//! A synthetic web application: cached pages and rows, beside sessions, counters, locks and one-time codes.

use fastrand::Rng;

use super::shares::Shares;
use super::zipf::Zipf;
use super::{Event, Parameters, Workload};
use crate::trace::{Operation, SizeRange};

#[derive(Clone, Copy)]
enum Access {
    /// Look-aside reads of `share * keys` keys, with Zipf exponent `skew * alpha`. `sets` and `deletes` are
    /// percentages of the requests.
    Cache { share: f64, skew: f64, sets: u32, deletes: u32 },
    /// Each visit is a read and then a write. `new` percent of them create a key, and the others return to
    /// one of the newest `share * keys`.
    Session { share: f64, new: u32 },
    /// Each request is a read and then a write, of one of `share * keys` keys.
    Counter { share: f64 },
    /// An `add` of a new key, which is deleted `held` locks later.
    Lock { held: u64 },
    /// Written once. `read` percent are read some time later.
    Token { read: u32 },
}

struct Family {
    /// `#` stands for the key's number, and `%` for a digest of it.
    shape: &'static str,
    /// In percent of all steps. A step of a session, counter, lock or token is up to two requests.
    traffic: u32,
    access: Access,
    sizes: SizeRange,
    ttl: u32,
}

const fn family(
    shape: &'static str,
    traffic: u32,
    access: Access,
    (min, max): (u32, u32),
    ttl: u32,
) -> Family {
    Family { shape, traffic, access, sizes: SizeRange::new(min, max), ttl }
}

const fn cache(share: f64, skew: f64, sets: u32, deletes: u32) -> Access {
    Access::Cache { share, skew, sets, deletes }
}

const FAMILIES: [Family; 10] = [
    family("user:#:profile", 36, cache(0.4, 1.0, 2, 1), (100, 600), 0),
    family("product/#/v2", 20, cache(0.2, 1.2, 1, 0), (400, 2000), 3600),
    family("views.page.GET.%.en-us", 7, cache(0.05, 0.9, 0, 0), (2000, 16_000), 300),
    // Mostly overwritten or invalidated before the next read.
    family("feed:#", 8, cache(0.25, 0.5, 65, 20), (500, 3000), 0),
    // Rarely requested twice.
    family("search:%", 6, cache(10.0, 0.6, 0, 0), (300, 2500), 600),
    family("session:%", 10, Access::Session { share: 0.02, new: 20 }, (150, 400), 1800),
    family("rate:#:requests", 4, Access::Counter { share: 0.1 }, (8, 24), 10),
    family("lock:order:#", 2, Access::Lock { held: 20 }, (8, 40), 30),
    family("code:%", 1, Access::Token { read: 60 }, (20, 60), 600),
    family("event:#", 6, Access::Token { read: 0 }, (200, 1200), 86_400),
];

/// The generator state of one family.
struct Stream {
    family: &'static Family,
    ranks: Zipf,
    created: u64,
}

impl Stream {
    fn new(family: &'static Family, &Parameters { keys, alpha, .. }: &Parameters) -> Self {
        let (share, alpha) = match family.access {
            Access::Cache { share, skew, .. } => (share, alpha * skew),
            Access::Counter { share } => (share, alpha * 0.8),
            Access::Session { share, .. } => (share, 0.6),
            Access::Lock { .. } | Access::Token { .. } => (0.005, 0.6),
        };
        Self { family, ranks: Zipf::new((keys as f64 * share) as u64, alpha), created: 0 }
    }

    fn create(&mut self) -> u64 {
        self.created += 1;
        self.created
    }

    fn recent(&self, random: &mut Rng) -> u64 {
        self.created - self.ranks.sample(random) % self.created.max(1)
    }

    /// One request, and perhaps one that follows it at once.
    fn step(&mut self, random: &mut Rng) -> (Event, Option<Event>) {
        let &Family { shape, access, sizes, ttl, .. } = self.family;
        let event = |operation, key| Event { shape, key, operation, sizes: Some(sizes), ttl, cost: None };
        let read_modify_write = |key| (event(Operation::Probe, key), Some(event(Operation::Set, key)));
        let percent = random.u32(..100);
        match access {
            Access::Cache { sets, deletes, .. } => {
                let write = if percent < sets { Operation::Set } else { Operation::Delete };
                (
                    event(
                        if percent < sets + deletes { write } else { Operation::Read },
                        self.ranks.sample(random),
                    ),
                    None,
                )
            }
            Access::Session { new, .. } if percent < new => read_modify_write(self.create()),
            Access::Session { .. } => read_modify_write(self.recent(random)),
            Access::Counter { .. } => read_modify_write(self.ranks.sample(random)),
            Access::Lock { held } => {
                let key = self.create();
                (event(Operation::Add, key), key.checked_sub(held).map(|old| event(Operation::Delete, old)))
            }
            Access::Token { read } => {
                let written = event(Operation::Set, self.create());
                (written, (percent < read).then(|| event(Operation::Probe, self.recent(random))))
            }
        }
    }
}

pub fn mix(parameters: &Parameters) -> Workload {
    let mut streams = FAMILIES.each_ref().map(|family| Stream::new(family, parameters));
    let shares = Shares::new(FAMILIES.iter().map(|family| family.traffic as usize));
    let mut pending = None;
    Box::new(move |_, random| {
        pending.take().unwrap_or_else(|| {
            let event;
            (event, pending) = streams[shares.sample(random)].step(random);
            event
        })
    })
}
