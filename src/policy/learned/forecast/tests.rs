use super::clock::{AGES, PERIOD, SharedTime, Ticks, bucket, bucket_start};
use super::density::{Hazard, curve};
use super::groups::{Group, GroupKey, Ledger, MAX_GROUPS};
use super::*;
use crate::learn::Runtime;
use crate::policy::tests::{cache, cache_with, key, misses};
use crate::policy::{Objective, Settings, SimCache, Write, WriteKind};
use crate::trace::Source;

fn relative_to_lru(trace: &str, size: u64) -> f64 {
    misses(&mut cache("forecast", size), trace) / misses(&mut cache("lru", size), trace)
}

#[test]
fn it_beats_lru_where_there_is_something_to_learn() {
    for (trace, max) in [
        ("zipf:keys=50k,requests=300k", 0.9),
        ("scan:keys=20k,requests=300k", 0.9),
        ("loop:keys=5k,requests=200k", 0.3),
        // Longer than the ghosts remember: only the learner's own history can see it.
        ("loop:keys=32k,requests=900k", 0.95),
    ] {
        let ratio = relative_to_lru(trace, 4000);
        assert!(ratio < max, "{trace}: {ratio}");
    }
}

#[test]
fn it_keeps_up_with_lru_where_there_is_not() {
    for trace in [
        "uniform:keys=8k,requests=200k",
        "shift:keys=3200,alpha=0,length=40k,requests=240k",
        "shift:keys=12k,length=40k,requests=240k",
    ] {
        let ratio = relative_to_lru(trace, 4000);
        assert!(ratio < 1.01, "{trace}: {ratio}");
    }
}

#[test]
fn tiny_items_in_a_tiny_cache_do_no_worse_than_in_lru() {
    for seed in 0..3 {
        let [ours, lru] = ["forecast", "lru"].map(|name| {
            let (mut cache, mut random) = (cache(name, 70 << 10), fastrand::Rng::with_seed(seed));
            // A key is read in a burst after it first appears, and then seldom.
            let keys =
                (0..100_000).map(|step: u64| (step / 4).saturating_sub(30_000f64.powf(random.f64()) as u64));
            keys.filter(|&number| !cache.request(key(number + (seed << 32)), 45)).count()
        });
        assert!(ours <= lru + lru / 100, "{ours} against {lru}");
    }
}

#[test]
fn a_new_working_set_displaces_small_items_that_were_popular() {
    const SIZE: u64 = 8 << 20;
    for (new_size, share) in
        [(100, 0.9), (1000, 0.5), (1000, 0.9), (10_000, 0.8), (60_000, 0.5), (60_000, 0.9)]
    {
        let mut cache = cache("forecast", SIZE);
        misses(&mut cache, "uniform:keys=120k,requests=600k,size=100");
        let keys = (SIZE as f64 * share) as u64 / u64::from(new_size);
        let mut pass = || (0..keys).filter(|&number| !cache.request(key(number), new_size)).count() as u64;
        let passes = [pass(), pass(), pass(), pass()];
        assert!(passes[3] < keys / 20, "{keys} items of {new_size} bytes: {passes:?}");
    }
}

#[test]
fn what_only_a_server_knows_saves_misses() {
    let with = |params: ForecastParams| {
        let mut settings = Settings::default();
        settings.tuning.set(&params);
        misses(&mut cache_with("forecast", 4 << 20, &settings).0, "kv:requests=600k")
    };
    let all = ForecastParams::default();
    let no_families = ForecastParams { use_prefix: false, use_ttl: false, ..all };
    let nothing =
        ForecastParams { use_time_left: false, use_writes: false, use_deletes: false, ..no_families };
    let misses = [all, no_families, nothing].map(with);
    assert!(misses[0] < misses[1].min(misses[2]), "{misses:?}");
}

#[test]
fn the_objective_trades_hits_for_bytes() {
    let missed = |objective| {
        let (mut cache, _) = cache_with("forecast", 4 << 20, &Settings { objective, ..Settings::default() });
        let trace =
            Source::parse("zipf:keys=20k,requests=200k,size=50-20000", None, 1).unwrap().open().unwrap();
        let misses = trace.map(Result::unwrap).filter(|request| !request.play(&mut cache));
        misses.fold((0, 0), |(count, bytes), request| (count + 1, bytes + u64::from(request.size)))
    };
    let (for_hits, for_bytes) = (missed(Objective::Hits), missed(Objective::Bytes));
    assert!(for_hits.0 < for_bytes.0 && for_bytes.1 < for_hits.1);
}

#[test]
fn a_wrap_of_the_clock_changes_nothing() {
    let starting_at = |time: Ticks| {
        let setup = Setup { settings: &Settings::default(), shards: 1, runtime: &Runtime::inline() };
        let factory = start_at(&setup, SharedTime::at(time)).unwrap();
        misses(&mut SimCache::new(factory(0), 2000), "zipf:keys=30k,requests=200k")
    };
    assert_eq!(starting_at(0u32.wrapping_sub(40 * PERIOD)), starting_at(1000 * PERIOD));
}

#[test]
fn a_long_run_without_misses_keeps_the_order_of_items() {
    let mut cache = cache("forecast", 1000);
    (0..1000).for_each(|number| assert!(!cache.request(key(number), 1)));
    // Two thousand periods, and a year, in which only half of the items are read.
    (0..2_000_000).for_each(|step| assert!(cache.request(key(step % 500), 1)));
    cache.advance_to(365 * 86_400);
    (1000..1400).for_each(|number| assert!(!cache.request(key(number), 1)));
    assert!((0..500).all(|number| cache.contains(key(number))));
}

#[test]
fn the_learner_is_bounded_at_any_size() {
    let (mut cache, runtime) = cache_with("forecast", 300_000, &Settings::default());
    misses(&mut cache, "uniform:keys=10m,requests=4m");
    assert!(runtime.memory() < 1 << 20, "{}", runtime.memory());
    assert!(cache.policy_memory() < 33 * 300_000);
}

#[test]
fn an_item_is_kept_through_the_lull_before_a_likely_read() {
    let mut hazards = [Hazard::default(); AGES];
    hazards[16].read = 2.0;
    let density = curve(&hazards, 0.0);
    assert!(density[1] > 0 && density[1] < density[15] && density[15] < density[16] && density[17] == 0);
    // Unless it will be overwritten first.
    hazards[10].end = 5.0;
    assert!(curve(&hazards, 0.0)[1] < density[1]);
}

#[test]
fn each_age_is_in_the_bucket_that_it_starts() {
    for age in 1..AGES {
        let start = bucket_start(age) as Ticks + 1;
        assert_eq!((bucket(start - 2), bucket(start)), (age - 1, age));
    }
    assert_eq!((bucket(0), bucket(Ticks::MAX)), (0, AGES - 1));
}

#[test]
fn a_rare_group_gets_a_number_and_an_idle_one_loses_it_when_numbers_are_short() {
    let registry = Arc::<Registry>::default();
    let (mut ledger, mut groups) =
        (Ledger::new(Arc::clone(&registry), 0), Groups::new(Arc::clone(&registry)));
    let (key, cache) = (|family: usize| GroupKey::new(family as u32, None, 100), cache("lru", 1));
    let (size, kind) = (100, WriteKind::Set);
    let write = Write {
        hash: 0,
        stable_hash: 0,
        size,
        family: 0,
        ttl: None,
        fills_miss: false,
        kind,
        fill_time: None,
    };
    let mut write_and_wait = |families: std::ops::Range<usize>| {
        let numbers: Vec<Group> = families.map(|family| ledger.group_of(key(family))).collect();
        numbers.iter().for_each(|&group| ledger.add_written(group, &write));
        ledger.refresh(&[], Objective::Time, 0, 1 << 16, cache.residents());
        groups.update(10.0);
        numbers
    };
    assert!(write_and_wait(2..MAX_GROUPS).into_iter().map(Group::index).eq(2..MAX_GROUPS));
    assert_eq!(registry.number(key(5000)), Group::OVERFLOW);
    write_and_wait(2..3);
    assert_eq!([key(2), key(5000)].map(|key| registry.number(key).index()), [2, 3]);
}
