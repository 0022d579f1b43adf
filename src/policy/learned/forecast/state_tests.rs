//! The promise: state stays as long as LRU would keep it, whatever its name, its size or the traffic.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use fastrand::Rng;
use xxhash_rust::xxh3::xxh3_64;

use crate::family::{Classifier, Families, KeyPatterns};
use crate::policy::SimCache;
use crate::policy::tests::cache;

const CAPACITY: u64 = 4 << 20;

/// `forecast`, beside an LRU with three quarters of its memory, whose items it must not have lost.
struct Caches {
    forecast: SimCache,
    smaller_lru: SimCache,
    classifier: Classifier,
    uses: u32,
    lost: u32,
}

impl Caches {
    fn new(keep: &[String]) -> Self {
        let classifier = Families::inline(KeyPatterns::new(keep).unwrap()).classifier();
        let (forecast, smaller_lru) = (cache("forecast", CAPACITY), cache("lru", CAPACITY * 3 / 4));
        Self { forecast, smaller_lru, classifier, uses: 0, lost: 0 }
    }

    fn both(&mut self, key: &str, apply: impl Fn(&mut SimCache, u64, u32)) {
        let (hash, family) = (xxh3_64(key.as_bytes()), self.classifier.classify_and_sample(key.as_bytes()));
        apply(&mut self.forecast, hash, family);
        apply(&mut self.smaller_lru, hash, family);
    }

    /// Counts a use of state, which is about to happen.
    fn check(&mut self, key: &str) {
        let hash = xxh3_64(key.as_bytes());
        self.uses += u32::from(self.smaller_lru.contains(hash));
        self.lost += u32::from(self.smaller_lru.contains(hash) && !self.forecast.contains(hash));
    }
}

#[derive(Clone, Copy, Debug)]
enum Kind {
    /// A miss and a write, then reads that are each followed by a write.
    Session,
    /// The same, but with a few reads just after the first write.
    RedirectedSession,
    /// An `add`, and a `delete` much later.
    Lock,
    /// Created by a write, then read and written.
    Counter,
    /// Written once, and read once.
    Code,
    /// A miss and a write, and then only reads: only `--keep` can tell it from a cached page.
    ReadOnly,
}

#[derive(Clone, Copy, Debug)]
struct State {
    kind: Kind,
    prefix: &'static str,
    size: u32,
    ttl: Option<u32>,
    one_in: u32,
}

impl State {
    fn act(self, caches: &mut Caches, key: &str, is_new: bool) {
        caches.both(key, |cache, hash, family| match (self.kind, is_new) {
            (Kind::RedirectedSession, true) => {
                cache.get(hash);
                cache.set(hash, self.size, family, self.ttl);
                (0..4).for_each(|_| _ = cache.get(hash));
            }
            (Kind::Session | Kind::RedirectedSession, _)
            | (Kind::Counter, false)
            | (Kind::ReadOnly, true) => {
                cache.get(hash);
                cache.set(hash, self.size, family, self.ttl);
            }
            (Kind::Lock, true) => cache.add(hash, self.size, family, self.ttl),
            (Kind::Lock, false) => cache.delete(hash),
            (Kind::Counter | Kind::Code, true) => cache.set(hash, self.size, family, self.ttl),
            (Kind::Code | Kind::ReadOnly, false) => _ = cache.get(hash),
        });
    }
}

/// Plays skewed look-aside traffic of 300-byte values, from a cold start. A third of the state's keys are
/// used again. Returns the share of those uses that found nothing.
fn lost_share(state: State, pages: &str, keep: &[String], seed: u64) -> f64 {
    let (mut caches, mut random, mut returns) = (Caches::new(keep), Rng::with_seed(seed), BinaryHeap::new());
    let name = |prefix: &str, number: u64| {
        format!("{prefix}{:032x}", xxhash_rust::xxh3::xxh3_128(&number.to_le_bytes()))
    };
    for step in 0..400_000 {
        let page = name(pages, 2e6f64.powf(random.f64()) as u64);
        caches.both(&page, |cache, hash, family| _ = cache.look_aside(hash, 300, family, None));

        let mut touched = Vec::new();
        if random.u32(..state.one_in) == 0 {
            touched.push((1 << 32 | step, true));
        }
        while let Some(&Reverse((_, number))) = returns.peek().filter(|&&Reverse((due, _))| due <= step) {
            returns.pop();
            touched.push((number, false));
        }
        for (number, is_new) in touched {
            let key = name(state.prefix, number);
            if !is_new {
                caches.check(&key);
            }
            state.act(&mut caches, &key, is_new);
            if random.u32(..3) == 0 && (is_new || matches!(state.kind, Kind::Session | Kind::Counter)) {
                returns.push(Reverse((step + random.u64(1..16_000), number)));
            }
        }
    }
    assert!(caches.uses > 50, "{state:?}: only {} uses", caches.uses);
    f64::from(caches.lost) / f64::from(caches.uses)
}

#[test]
fn state_of_any_kind_size_rate_and_name_is_not_lost_amid_look_aside_traffic() {
    let mut random = Rng::with_seed(1);
    for (seed, kind) in
        (0..).zip([Kind::Session, Kind::Lock, Kind::Counter, Kind::Code, Kind::RedirectedSession].repeat(4))
    {
        let (pages, prefix) = [("app:", "app:"), (":1:page.", ":1:session"), ("", "")][random.usize(..3)];
        let state = State {
            kind,
            prefix,
            size: [60, 300, 2000, 20_000][random.usize(..4)],
            ttl: random.bool().then_some(86_400),
            one_in: [30, 200, 600][random.usize(..3)],
        };
        let lost = lost_share(state, pages, &[], seed);
        assert!(lost < 0.005, "{state:?}: {lost}");
    }
}

#[test]
fn rare_sessions_are_kept_among_pages_of_the_same_name_size_and_ttl() {
    let state = State { kind: Kind::Session, prefix: "app:", size: 300, ttl: None, one_in: 1000 };
    let lost = lost_share(state, "app:", &[], 1);
    assert!(lost < 0.02, "{lost}");
}

#[test]
fn keep_protects_what_looks_like_a_cache() {
    let state = State { kind: Kind::ReadOnly, prefix: "login:", size: 8000, ttl: None, one_in: 100 };
    let [plain, kept] = [vec![], vec!["login:*".into()]].map(|keep| lost_share(state, "page:", &keep, 1));
    assert!(plain > 0.3 && kept < 0.005, "{plain}, {kept}");
}

#[test]
fn with_nothing_read_the_order_is_close_to_that_of_lru() {
    let (mut caches, mut random) = (Caches::new(&[]), Rng::with_seed(1));
    for number in 0..100_000 {
        let size = [100, 400, 5000][random.usize(..3)];
        caches.both(&format!("anon:{number}"), |cache, hash, family| cache.set(hash, size, family, None));
        caches.check(&format!("anon:{}", number - random.u64(..=number.min(2500))));
    }
    assert!(caches.uses > 50_000 && caches.lost < caches.uses / 1000, "{} of {}", caches.lost, caches.uses);
}
