//! An application runs on a whole simulated cache, which reports to the analyses as a shard does. Their estimates are
//! compared with runs of the same application on other caches.

use std::collections::BTreeMap;
use std::time::Instant;

use super::advice::{self, Advice};
use super::client_compression::{Trial, Trials};
use super::counts::{HALF, SIZES, TODAY, TWICE};
use super::sizing::{self, MissCounters, Point, Withheld};
use super::*;
use crate::policy::tests::{cache_with, key};
use crate::policy::{self, Micros, Objective, SimCache, SimValue};
use crate::store::FillTime;
use crate::store::tap::{Action, Capacity, Request, Totals};

const CAPACITY: u64 = 4 << 20;
const VISITS: u32 = 150_000;

struct Observed {
    cache: SimCache,
    _learner: Runtime,
    report: Report,
    totals: Totals,
    now: Instant,
}

impl Observed {
    /// Each visit is to one of 60,000 pages, with a skew.
    fn run(name: &str, objective: Objective, capacity: u64, visit: impl Fn(&mut Self, u64)) -> Counts {
        let settings = Settings { objective, ..Settings::default() };
        let (cache, _learner) = cache_with(name, capacity, &settings);
        let curve = Curve::new(policy::find(name).unwrap(), &settings, capacity).unwrap();
        let (report, totals) = (Report::new(curve, Arc::default()), Totals::default());
        let (mut observed, mut random) =
            (Self { cache, _learner, report, totals, now: Instant::now() }, fastrand::Rng::with_seed(1));
        for step in 0..VISITS {
            visit(&mut observed, (60_000.0 * random.f64().powi(5)) as u64);
            if step % 64 == 0 {
                let (totals, bytes) = (std::mem::take(&mut observed.totals), capacity);
                // The clock leaves the sampling rate to the memory alone.
                observed.report.observe(&Observation::Totals(
                    totals,
                    Capacity { bytes, with_lru: bytes },
                    step / 5000,
                ));
            }
        }
        assert!(observed.report.memory() < 3 << 20, "{}", observed.report.memory());
        observed.report.settle_gains(observed.now + Duration::from_secs(60));
        observed.report.counts
    }

    fn report(&mut self, hash: u64, action: Action, SimValue { size, family, .. }: SimValue) {
        let (outline, at) = (Default::default(), self.now);
        let request = Request { hash, action, size, len: size, ttl: None, family, outline, now: 0, at };
        self.report.observe(&Observation::Sampled(request));
    }

    fn get(&mut self, hash: u64, value: SimValue) -> bool {
        let is_hit = self.cache.get(hash);
        self.now += Duration::from_micros(100);
        self.totals.reads += 1;
        self.totals.misses += u64::from(!is_hit);
        self.report(hash, if is_hit { Action::Hit } else { Action::Miss }, value);
        is_hit
    }

    fn fill(&mut self, hash: u64, value: SimValue) {
        let took = value.fill_time.unwrap();
        self.now += Duration::from_micros(took.into());
        self.totals.fills += 1;
        self.totals.backend_micros += u64::from(took);
        self.cache.set(hash, value);
        self.report(hash, Action::Fill(Some(FillTime { took, is_shared: false })), value);
    }

    fn overwrite(&mut self, hash: u64, value: SimValue) {
        self.cache.set(hash, value);
        self.report(hash, Action::Write, value);
    }

    fn look_aside(&mut self, hash: u64, value: SimValue) {
        if !self.get(hash, value) {
            self.fill(hash, value);
        }
    }
}

fn value(family: u32, size: u32, fill_time: Micros) -> SimValue {
    SimValue { size, family, ttl: None, fill_time: Some(fill_time) }
}

#[test]
fn the_curve_copes_with_repeated_misses_and_hot_keys_that_are_never_filled() {
    let visit = |cache: &mut Observed, page: u64| {
        let (hash, value) = (key(page), value(1, 100 + page as u32 % 800, 1000));
        if !(0..3).any(|_| cache.get(hash, value)) {
            cache.fill(hash, value);
        }
        if page.is_multiple_of(4) {
            cache.get(key(u64::MAX - page % 3), value);
        }
    };
    let run =
        |factor: f64| Observed::run("forecast", Objective::Time, (factor * CAPACITY as f64) as u64, visit);
    let today = run(1.0);
    let curve = sizing::curve(&today).unwrap();
    for size in [HALF, TWICE] {
        let (Point { miss_ratio, error }, whole) =
            (curve[size], run(MEMORY_FACTORS[size]).misses / today.reads);
        assert!((miss_ratio - whole).abs() < error.min(0.05 * whole), "{miss_ratio} ± {error}, not {whole}");
    }
}

/// Returns the reported gain, its error, and the gain that a run on LRU shows, as shares of that run's backend time.
fn gains(name: &str, objective: Objective, visit: impl Fn(&mut Observed, u64)) -> [f64; 3] {
    let [ours, lru] = [name, "lru"].map(|name| Observed::run(name, objective, CAPACITY, &visit));
    assert_eq!(lru.gain().0, 0.0);
    [ours.gain().0, ours.gain().1, lru.backend_seconds - ours.backend_seconds]
        .map(|seconds| seconds / lru.backend_seconds)
}

#[test]
fn the_gain_is_in_backend_time_whichever_way_the_hits_go() {
    let rows_and_pages = |cache: &mut Observed, page: u64| {
        cache.look_aside(
            key(page),
            if page.is_multiple_of(8) { value(1, 4000, 100_000) } else { value(2, 300, 500) },
        );
    };
    for (objective, sign) in [(Objective::Time, 1.0), (Objective::Hits, -1.0)] {
        let [reported, error, real] = gains("forecast", objective, rows_and_pages);
        assert!(reported * sign > error && (reported / real - 1.0).abs() < 0.3, "{reported}, not {real}");
    }
}

#[test]
fn hits_on_pointers_whose_pages_are_gone_are_no_gain() {
    let visit = |cache: &mut Observed, page: u64| {
        let (pointer, page) = ((key(!page), value(1, 100, 10_000)), (key(page), value(2, 2000, 10_000)));
        if !cache.get(pointer.0, pointer.1) {
            cache.overwrite(page.0, page.1);
            cache.fill(pointer.0, pointer.1);
        } else if !cache.get(page.0, page.1) {
            cache.fill(page.0, page.1);
            cache.overwrite(pointer.0, pointer.1);
        }
    };
    // It keeps the small pointers, at the cost of pages.
    let [reported, _, real] = gains("gdsf", Objective::Hits, visit);
    assert!((reported - real).abs() < 0.05, "{reported}, not {real}");
}

fn counts(misses: f64, extra: [f64; SIZES], terms: u32) -> Counts {
    let mut counts = Counts { reads: 100_000.0, misses, ..Counts::default() };
    for (sum, extra) in counts.extra_misses.iter_mut().zip(extra) {
        (0..terms).for_each(|_| sum.add(extra / f64::from(terms)));
    }
    counts
}

#[test]
fn the_curve_never_rises_and_is_withheld_with_its_reason() {
    let curve = sizing::curve(&counts(20_000.0, [5000.0, -1000.0, 1000.0, -6000.0, -4000.0], 1000)).unwrap();
    assert_eq!(curve.map(|point| (100.0 * point.miss_ratio).round()), [25.0, 20.0, 20.0, 15.0, 15.0]);
    let reason = |counts| sizing::curve(&counts).unwrap_err();
    assert_eq!(reason(Counts { reads: 500.0, ..Counts::default() }), Withheld::FewReads);
    assert_eq!(reason(counts(20_000.0, [9000.0, 9000.0, 0.0, -9000.0, -9000.0], 4)), Withheld::FewKeys);
    assert_eq!(reason(counts(28_000.0, [-13_000.0; _], 1000)), Withheld::Disagrees(0.15, 0.28));
}

#[test]
fn the_counters_never_fall_or_rise_with_memory_and_keep_up_with_the_estimates() {
    let (mut counts, mut counters, mut random) =
        (Counts::default(), MissCounters::default(), fastrand::Rng::with_seed(1));
    for _ in 0..1000 {
        counts.misses += 100.0;
        for (sum, mean) in counts.extra_misses.iter_mut().zip([60.0, 30.0, 0.0, -30.0, -60.0]) {
            sum.add(mean + 200.0 * (random.f64() - 0.5));
        }
        let before = counters.by_memory;
        counters.advance_to(&counts);
        let growth: Vec<_> =
            counters.by_memory.iter().zip(before).map(|(now, before)| now - before).collect();
        assert!(growth.is_sorted_by(|smaller, larger| smaller + 1e-6 >= *larger) && growth[SIZES - 1] >= 0.0);
    }
    assert!(
        (0..SIZES).all(|size| (counters.by_memory[size] / counts.simulated_misses(size) - 1.0).abs() < 0.02)
    );
}

#[test]
fn advice_on_the_size_needs_evidence_beyond_the_uncertainty() {
    let on = |ratios: [f64; SIZES], error, is_old| {
        advice::on_size(&ratios.map(|miss_ratio| Point { miss_ratio, error }), is_old)
    };
    let (steep, flat) = ([0.8, 0.7, 0.5, 0.25, 0.1], [0.3, 0.1, 0.1, 0.1, 0.1]);
    assert_eq!(on(steep, 0.01, true), Some(Advice::TooSmall(1.0 - steep[TWICE] / steep[TODAY])));
    assert_eq!(on(flat, 0.002, true), Some(Advice::TooLarge));
    assert_eq!([on(steep, 0.2, true), on(flat, 0.02, true), on(flat, 0.002, false)], [None, None, None]);
}

#[test]
fn advice_on_a_family_names_no_pattern_that_would_catch_another() {
    let family = |label: &str, hits| {
        let mut report = FamilyReport::default();
        (report.traffic.hits, report.memory, report.max_idle) = (hits, 1.0, 7200);
        (label.to_owned(), report)
    };
    let families =
        BTreeMap::from([family("log:*", 0.0), family("user:*", 0.0), family("user:*:session*", 5000.0)]);
    let never_read = |family, pattern| Advice::NeverRead { family, memory: 1.0, pattern };
    let trials =
        Trials::from([("user:*:session*".into(), Trial { plain: 400, by_client: 100, by_server: 95 })]);
    assert_eq!(
        advice::on_families(&families, &trials),
        [never_read("log:*", Some("log:*")), never_read("user:*", None)]
    );
}

#[test]
fn a_hot_key_is_found_among_endless_others_and_fades_when_it_cools() {
    let mut keys = HeavyHitters::of_draws();
    for step in 0..50_000u32 {
        keys.record(&if step % 20 == 0 { 0 } else { step }.to_le_bytes(), 3.0);
    }
    let hottest = keys.heaviest(5, 0);
    assert!(hottest.len() == 1 && *hottest[0].name == [0; 4] && (hottest[0].share - 0.05).abs() < 0.001);
    assert!(keys.heaviest(5, 1000).is_empty() && keys.memory() < 200_000);
}
