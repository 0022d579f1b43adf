//! Properties that every registered policy must have.

use super::*;
use crate::learn::Runtime;
use crate::trace::Source;

pub fn key(number: u64) -> u64 {
    xxhash_rust::xxh3::xxh3_64(&number.to_le_bytes())
}

pub fn cache_with(name: &str, size: u64, settings: &Settings) -> (SimCache, Runtime) {
    let runtime = Runtime::inline();
    let factory = (find(name).unwrap().start)(&Setup { settings, shards: 1, runtime: &runtime }).unwrap();
    (SimCache::new(factory(0), size), runtime)
}

/// The defaults, but with networks that train early and briefly.
pub fn quick() -> Settings {
    let small = "raven.samples=2000 raven.epochs=2 raven.embedding=4 raven.candidates=8 raven.draws=8 caris.steps=2 caris.width=4 caris.buckets=8 caris.simulated-items=64";
    let assignments: Vec<_> = small.split(' ').map(String::from).collect();
    Settings { tuning: resolve_tuning(toml::Table::new(), &assignments).unwrap(), ..Settings::default() }
}

pub fn cache(name: &str, size: u64) -> SimCache {
    cache_with(name, size, &quick()).0
}

pub fn misses(cache: &mut SimCache, trace: &str) -> f64 {
    let requests = Source::parse(trace, None, 1).unwrap().open().unwrap().map(Result::unwrap);
    requests.filter(|request| !request.play(cache) && request.operation.is_read()).count() as f64
}

/// Mixes every operation over keys of mixed popularity and size, and returns the hits.
fn churn(cache: &mut SimCache, seed: u64, steps: u32) -> u32 {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut hits = 0;
    for step in 0..steps {
        cache.advance_to(step / 100);
        let keys = 1 << random.u32(3..13);
        let hash = key(random.u64(..keys));
        let size = if random.u8(..50) == 0 { random.u32(1..3000) } else { random.u32(1..100) };
        match random.u8(..10) {
            0 => cache.delete(hash),
            1..=3 => {
                let (family, ttl) = (random.u32(..4), random.bool().then(|| random.u32(1..30)));
                cache.set(hash, SimValue { size, family, ttl, fill_time: Some(size * 100) });
                assert!(cache.contains(hash), "a write is readable");
            }
            4 => hits += u32::from(cache.get(hash)),
            5 if cache.contains(hash) => cache.resize_item(hash, 1),
            _ => hits += u32::from(cache.request(hash, size)),
        }
        assert!(cache.residents().used() <= cache.residents().capacity());
    }
    hits
}

#[test]
fn any_operations_keep_the_capacity_and_leak_nothing() {
    for spec in POLICIES {
        let (mut cache, runtime) = cache_with(spec.name, 10_000, &quick());
        churn(&mut cache, 1, 15_000);
        let settled = cache.policy_memory();
        for seed in 2..5 {
            churn(&mut cache, seed, 15_000);
            (0..1 << 12).for_each(|number| cache.delete(key(number)));
            assert_eq!(cache.residents().used(), 0, "{}", spec.name);
        }
        assert!(cache.policy_memory() <= 2 * settled, "{} keeps growing", spec.name);
        assert_eq!(runtime.counters().failures.get(), 0, "{}", spec.name);
    }
}

#[test]
fn a_seed_fixes_the_result() {
    for spec in POLICIES {
        let hits = || churn(&mut cache(spec.name, 10_000), 7, 15_000);
        assert_eq!(hits(), hits(), "{}", spec.name);
    }
}

#[test]
fn a_new_item_gets_its_minimum_residency_among_popular_ones() {
    const ITEMS: u64 = 2048;
    for spec in POLICIES {
        let mut cache = cache(spec.name, ITEMS);
        let mut random = fastrand::Rng::with_seed(3);
        for _ in 0..12 * ITEMS {
            cache.request(key(random.u64(..ITEMS + 100)), 1);
        }
        let residency = min_residency(ITEMS as usize) as u64;
        for number in 1_000_000..1_002_000 {
            cache.set(key(number), SimValue::of_size(1));
            assert!(
                number < 1_000_000 + residency || cache.contains(key(number - residency + 1)),
                "{}",
                spec.name
            );
        }
    }
}

#[test]
fn a_policy_that_weighs_sizes_does_best_at_the_objective_it_is_given() {
    for name in ["hyperbolic", "gdsf"] {
        let [for_hits, for_bytes] = [Objective::Hits, Objective::Bytes].map(|objective| {
            let (mut cache, _) = cache_with(name, 50_000, &Settings { objective, ..Settings::default() });
            let mut random = fastrand::Rng::with_seed(1);
            let requests = (0..30_000).map(|_| key(random.u64(..70) * random.u64(..70)));
            let sized = requests.map(|hash| (hash, 1 << (hash % 11)));
            let hits = sized.filter(|&(hash, size)| cache.request(hash, size));
            hits.fold((0, 0), |(hits, bytes), (_, size)| (hits + 1, bytes + size))
        });
        assert!(for_hits.0 > for_bytes.0 && for_bytes.1 > for_hits.1, "{name}: {for_hits:?}, {for_bytes:?}");
    }
}

#[test]
fn an_unknown_name_lists_the_known_ones() {
    let message = find("mru").err().unwrap().to_string();
    assert!(POLICIES.iter().all(|spec| message.contains(spec.name)), "{message}");
}

#[test]
fn an_overwritten_value_gets_its_minimum_residency() {
    const ITEMS: u64 = 2048;
    for spec in POLICIES {
        let mut cache = cache(spec.name, ITEMS);
        for number in 0..8 * ITEMS {
            cache.request(key(number % ITEMS), 1);
        }
        for round in 0..100 {
            let mut fresh = (1_000_000 + 100 * round..).map(key);
            let rewritten = fresh.next().unwrap();
            for _ in 0..3 {
                cache.set(rewritten, SimValue::of_size(1));
                fresh
                    .by_ref()
                    .take(min_residency(ITEMS as usize) - 1)
                    .for_each(|hash| cache.set(hash, SimValue::of_size(1)));
                assert!(cache.contains(rewritten), "{}", spec.name);
            }
        }
    }
}

#[test]
fn frequency_policies_keep_what_is_read_through_a_scan_and_not_what_is_only_written() {
    for name in ["lfu", "hyperbolic", "arc", "w-tinylfu"] {
        let mut cache = cache(name, 1000);
        for number in (0..20).flat_map(|_| 0..200) {
            cache.request(key(number), 1);
            cache.set(key(1000 + number), SimValue::of_size(1));
        }
        for number in 10_000..12_000 {
            cache.request(key(number), 1);
        }
        let kept = |first| (first..first + 200).filter(|&number| cache.contains(key(number))).count();
        assert!(kept(0) > 190 && kept(1000) < 100, "{name}: {} read, {} written", kept(0), kept(1000));
    }
}

/// As the memory benchmark's test, from a cache of items that were only written or were read often.
#[test]
fn a_new_working_set_is_served_by_its_fourth_pass_after_any_shift() {
    const CAPACITY: u64 = 4 << 20;
    for name in POLICIES
        .iter()
        .map(|spec| spec.name)
        .filter(|name| ["hr-cache", "cacheus", "w-tinylfu"].contains(name))
    {
        let shifts = [(128, 16_000), (16_000, 128), (1000, 1000)];
        for (seed, ((old_size, new_size), reads)) in
            (0..).zip(shifts.into_iter().flat_map(|sizes| [0, 1, 8].map(|reads| (sizes, reads))))
        {
            let (mut cache, _) = cache_with(name, CAPACITY, &Settings { seed, ..Settings::default() });
            let (items, key) = (CAPACITY / u64::from(old_size), |number: u64| key(seed << 32 | number));
            (0..4 * items).for_each(|number| cache.set(key(number), SimValue::of_size(old_size)));
            (0..reads)
                .flat_map(|_| 3 * items + items / 8..4 * items)
                .for_each(|number| _ = cache.request(key(number), old_size));
            let keys = 1 << 31..(1 << 31) + CAPACITY / 2 / u64::from(new_size);
            let passes = [(); 4]
                .map(|()| keys.clone().filter(|&number| !cache.request(key(number), new_size)).count());
            assert!(
                passes[3] * 20 < passes[0],
                "{name}, {old_size} to {new_size} bytes, {reads} reads: {passes:?}"
            );
        }
    }
}

#[test]
fn no_learned_policy_takes_a_write_for_a_read() {
    let learned =
        ["forecast", "alps", "hr-cache", "raven", "caris", "lecar", "cacheus", "cacheus-arc", "cacheus-lirs"];
    for name in POLICIES.iter().map(|spec| spec.name).filter(|name| learned.contains(name)) {
        let misses = |written_keys: u64| {
            let (mut cache, mut random) = (cache(name, 200), fastrand::Rng::with_seed(1));
            let misses = (0..30_000).filter(|step| {
                cache.set(key((1 << 32) + step % written_keys), SimValue::of_size(1));
                !cache.request(key(random.u64(..150)), 1)
            });
            // Fresh keys fill a training window sooner, so the start is left out.
            misses.filter(|&step| step >= 15_000).count()
        };
        let (recurring, fresh) = (misses(300), misses(u64::MAX));
        assert!(recurring < fresh + fresh / 5 + 300, "{name}: {recurring} misses against {fresh}");
    }
}
