//! The promise: small groups stay until they expire, and other state as long as LRU would keep it, whatever its
//! name, its size or the traffic.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use fastrand::Rng;
use xxhash_rust::xxh3::xxh3_64;

use crate::family::{Classifier, Families, RetentionRules};
use crate::policy::tests::{cache, key};
use crate::policy::{SimCache, SimValue};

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
    fn new(rules: RetentionRules) -> Self {
        let classifier = Families::inline(rules).classifier();
        let (forecast, smaller_lru) = (cache("forecast", CAPACITY), cache("lru", CAPACITY * 3 / 4));
        Self { forecast, smaller_lru, classifier, uses: 0, lost: 0 }
    }

    fn both(&mut self, key: &str, size: u32, ttl: Option<u32>, apply: impl Fn(&mut SimCache, u64, SimValue)) {
        let (hash, family) = (xxh3_64(key.as_bytes()), self.classifier.classify_and_sample(key.as_bytes()));
        let value = SimValue { size, family, ttl, fill_time: None };
        apply(&mut self.forecast, hash, value);
        apply(&mut self.smaller_lru, hash, value);
    }

    fn view(&mut self, page: &str) {
        self.both(page, 300, None, |cache, hash, value| _ = cache.look_aside(hash, value));
    }

    /// How many of the keys `forecast` holds.
    fn held(&self, keys: impl Iterator<Item = String>) -> usize {
        keys.filter(|key| self.forecast.contains(xxh3_64(key.as_bytes()))).count()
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
        caches.both(key, self.size, self.ttl, |cache, hash, value| match (self.kind, is_new) {
            (Kind::RedirectedSession, true) => {
                cache.get(hash);
                cache.set(hash, value);
                (0..4).for_each(|_| _ = cache.get(hash));
            }
            (Kind::Session | Kind::RedirectedSession, _)
            | (Kind::Counter, false)
            | (Kind::ReadOnly, true) => {
                cache.get(hash);
                cache.set(hash, value);
            }
            (Kind::Lock, true) => cache.add(hash, value),
            (Kind::Lock, false) => cache.delete(hash),
            (Kind::Counter | Kind::Code, true) => cache.set(hash, value),
            (Kind::Code | Kind::ReadOnly, false) => _ = cache.get(hash),
        });
    }
}

fn name(prefix: &str, number: u64) -> String {
    format!("{prefix}{:032x}", xxhash_rust::xxh3::xxh3_128(&number.to_le_bytes()))
}

fn page(prefix: &str, random: &mut Rng) -> String {
    name(prefix, 2e6f64.powf(random.f64()) as u64)
}

fn rules(keep: &str, refillable: &str) -> RetentionRules {
    RetentionRules::new(&[keep.into()], &[refillable.into()]).unwrap()
}

/// Plays skewed look-aside traffic of 300-byte values, from a cold start. A third of the state's keys are
/// used again. Returns the share of those uses that found nothing.
fn lost_share(state: State, pages: &str, rules: RetentionRules, seed: u64) -> f64 {
    let (mut caches, mut random, mut returns) = (Caches::new(rules), Rng::with_seed(seed), BinaryHeap::new());
    for step in 0..400_000 {
        caches.view(&page(pages, &mut random));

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
        let lost = lost_share(state, pages, RetentionRules::default(), seed);
        assert!(lost < 0.005, "{state:?}: {lost}");
    }
}

#[test]
fn rare_sessions_are_kept_among_pages_of_the_same_name_size_and_ttl() {
    let state = State { kind: Kind::Session, prefix: "app:", size: 300, ttl: None, one_in: 1000 };
    let lost = lost_share(state, "app:", RetentionRules::default(), 1);
    assert!(lost < 0.02, "{lost}");
}

#[test]
fn keep_protects_what_looks_like_a_cache() {
    let state = State { kind: Kind::ReadOnly, prefix: "login:", size: 8000, ttl: None, one_in: 100 };
    let [plain, kept] =
        ["other:*", "login:*"].map(|keep| lost_share(state, "page:", rules(keep, "other:*"), 1));
    assert!(plain > 0.3 && kept < 0.005, "{plain}, {kept}");
}

#[test]
fn with_nothing_read_the_order_is_close_to_that_of_lru() {
    let (mut caches, mut random) = (Caches::new(RetentionRules::default()), Rng::with_seed(1));
    for number in 0..100_000 {
        let size = [100, 400, 5000][random.usize(..3)];
        caches.both(&format!("anon:{number}"), size, None, SimCache::set);
        caches.check(&format!("anon:{}", number - random.u64(..=number.min(2500))));
    }
    assert!(caches.uses > 50_000 && caches.lost < caches.uses / 1000, "{} of {}", caches.lost, caches.uses);
}

#[test]
fn sessions_that_are_written_well_after_their_read_are_kept_among_pages_that_look_the_same() {
    for prefix in ["app:", ""] {
        let (mut caches, mut random, mut due) =
            (Caches::new(RetentionRules::default()), Rng::with_seed(1), BinaryHeap::new());
        for step in 0..400_000u64 {
            caches.view(&page(prefix, &mut random));
            if step % 100 == 0 {
                caches.view(&name(prefix, 1 << 32 | step));
                due.extend(
                    (random.u32(..10) == 0).then(|| Reverse((step + random.u64(1..10_000), step, true))),
                );
            }
            while let Some(&Reverse((_, born, is_read))) = due.peek().filter(|due| due.0.0 <= step) {
                due.pop();
                let key = name(prefix, 1 << 32 | born);
                if is_read {
                    caches.check(&key);
                    caches.both(&key, 300, None, |cache, hash, _| _ = cache.get(hash));
                    due.push(Reverse((step + 100, born, false)));
                } else {
                    caches.both(&key, 300, None, SimCache::set);
                }
            }
        }
        assert!(caches.uses > 300 && caches.lost == 0, "{prefix}: {} of {}", caches.lost, caches.uses);
    }
}

#[test]
fn a_small_family_outlives_many_turnovers_even_if_it_looks_like_a_cache() {
    let (mut caches, mut random) = (Caches::new(RetentionRules::default()), Rng::with_seed(1));
    for step in 0..400_000 {
        caches.view(&page("page:", &mut random));
        if step % 1000 == 999 {
            (0..2).for_each(|_| caches.view(&name("login:", step / 1000)));
        }
    }
    assert_eq!(caches.held((20..400).map(|number| name("login:", number))), 380);
}

#[test]
fn a_family_that_outgrows_its_share_of_the_reserve_loses_its_oldest_and_takes_no_more() {
    let (mut caches, mut random) = (Caches::new(RetentionRules::default()), Rng::with_seed(1));
    for step in 0..600_000 {
        caches.view(&page("page:", &mut random));
        if step % 100 == 0 {
            caches.both(&name("login:", step / 100), 300, None, SimCache::set);
        }
    }
    // The reserve holds 1,750. The first few were written before their family was learned, and are in another.
    let held = [100..4000, 4600..6000].map(|range| caches.held(range.map(|number| name("login:", number))));
    assert!(held == [0, 1400], "{held:?}");
}

/// Django's sessions are added after a miss and then only read, so they pass for a cache. Those that are read again
/// are worth keeping, which holds the family over its share.
#[test]
fn a_family_that_stays_over_its_share_keeps_the_protection_of_its_newest() {
    for seed in 0..8 {
        let (mut caches, mut random) = (Caches::new(RetentionRules::default()), Rng::with_seed(seed));
        let mut returns = BinaryHeap::new();
        for step in 0..10_000 {
            let number = 1e6f64.powf(random.f64()) as u64;
            if caches.held([name("header:", number), name("page:", number)].into_iter()) < 2 {
                caches.both(&name("sidebar:", number), 470, None, |cache, hash, value| {
                    cache.look_aside(hash, value);
                });
            }
            for (prefix, size) in [("header:", 110), ("page:", 3800)] {
                caches.both(&name(prefix, number), size, None, |cache, hash, value| {
                    if !cache.get(hash) || size > 1000 && step % 8 == 0 {
                        cache.set(hash, value);
                    }
                });
            }
            let due = std::iter::from_fn(|| {
                returns.peek().filter(|&&Reverse((due, _))| due <= step)?;
                returns.pop().map(|Reverse((_, user))| user)
            });
            for user in due.chain((step % 20 == 0).then_some(step)).collect::<Vec<_>>() {
                let key = name("session:", user);
                caches.check(&key);
                caches.both(&key, 880, None, |cache, hash, value| {
                    if !cache.get(hash) && user == step {
                        cache.add(hash, value);
                    }
                });
                if random.f64() < 0.6 {
                    returns.push(Reverse((step + random.u64(1..700), user)));
                }
            }
        }
        assert!(caches.uses > 500 && caches.lost == 0, "seed {seed}: {} of {}", caches.lost, caches.uses);
    }
}

#[test]
fn kept_keys_go_last_and_then_oldest_first() {
    let (mut caches, mut random) = (Caches::new(rules("token:*", "other:*")), Rng::with_seed(1));
    let tokens = |range: std::ops::Range<u64>| range.map(|number| name("token:", number));
    // Nine tenths of the cache.
    tokens(0..12_500).for_each(|token| caches.both(&token, 300, None, SimCache::set));
    for step in 0..100_000 {
        caches.view(&page("page:", &mut random));
        caches.both(&name("session:", step), 300, None, SimCache::set);
    }
    assert_eq!(caches.held(tokens(0..12_500)), 12_500);
    tokens(12_500..40_000).for_each(|token| caches.both(&token, 300, None, SimCache::set));
    assert_eq!([0..12_500, 30_000..40_000].map(|range| caches.held(tokens(range))), [0, 10_000]);
}

#[test]
fn refillable_lets_what_is_only_written_go_early() {
    let [plain, declared] = ["other:*", "log:*"].map(|pattern| {
        let (mut caches, mut random) = (Caches::new(rules("other:*", pattern)), Rng::with_seed(1));
        for step in 0..200_000 {
            caches.view(&page("page:", &mut random));
            caches.both(&name("log:", step), 300, None, SimCache::set);
        }
        caches.held((0..200_000).map(|number| name("log:", number)))
    });
    assert!(plain > 7000 && declared < 1000, "{plain}, {declared}");
}

#[test]
fn what_is_added_after_a_miss_and_seldom_asked_for_again_stays_as_in_lru() {
    // Nonces in a large family of their own, and rare locks among the pages.
    for (prefix, one_in) in [("nonce:", 3), ("page:", 50)] {
        let (mut caches, mut random) = (Caches::new(RetentionRules::default()), Rng::with_seed(1));
        for step in 0..300_000u64 {
            caches.view(&page("page:", &mut random));
            if step % one_in == 0 {
                caches.both(&name(prefix, 1 << 32 | step), 300, None, |cache, hash, value| {
                    cache.get(hash);
                    cache.add(hash, value);
                });
            }
            if step % 300 == 0 && step >= 9000 {
                let key = name(prefix, 1 << 32 | (step - 9000));
                caches.check(&key);
                caches.both(&key, 300, None, |cache, hash, _| _ = cache.get(hash));
            }
        }
        assert!(caches.uses > 900 && caches.lost == 0, "{prefix} {} of {}", caches.lost, caches.uses);
    }
}

#[test]
fn a_family_gets_one_share_of_the_reserve_however_many_sizes_and_ttls_it_has() {
    let (mut cache, mut random) = (cache("forecast", CAPACITY), Rng::with_seed(1));
    // An eleventh of the reserve is 47 KB.
    (0..400).for_each(|number| cache.set(key(number), SimValue::of_size(100)));
    for number in 1000..100_000 {
        let (size, ttl) = (200 << random.u32(..4), Some(1000 << (4 * random.u32(..3))));
        cache.set(key(number), SimValue { size, family: random.u32(1..=10) << 16, ttl, fill_time: None });
    }
    assert!((0..400).all(|number| cache.contains(key(number))));
}
