//! Closed-loop models of what applications do. Unlike a trace's, their requests depend on what was a hit.

use std::collections::VecDeque;

use fastrand::Rng;
use xxhash_rust::xxh3::xxh3_64;

use crate::policy::tests::{cache, cache_with, key};
use crate::policy::{Micros, Objective, Settings, SimCache, SimValue};
use crate::trace::{Request, Source};

/// Seeded Zipf-distributed keys, as hashes.
fn zipf(keys: u32, alpha: f32, requests: u32) -> impl Iterator<Item = u64> {
    let trace = format!("zipf:keys={keys},alpha={alpha},requests={requests}");
    Source::parse(&trace, None, 1).unwrap().open().unwrap().map(|request| request.unwrap().hash)
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Client {
    Plain,
    Adds,
    MissesTwice,
    FillsLate,
    WritesThrough,
    HasManyFamilies,
}

impl Client {
    fn misses(self, policy: &str) -> f64 {
        let (mut cache, mut pending, mut misses) = (cache(policy, 4 << 20), VecDeque::new(), 0.0);
        let (keys, delay) = (zipf(24_000, 0.8, 480_000), if self == Self::FillsLate { 12_000 } else { 0 });
        let value = |hash: u64| SimValue {
            family: if self == Self::HasManyFamilies { key(hash % 200) as u32 >> 2 } else { 0 },
            ..SimValue::of_size(550)
        };
        for (step, hash) in keys.enumerate() {
            if step % 6 == 5 {
                if self == Self::WritesThrough {
                    cache.set(hash, value(hash));
                }
                continue;
            }
            let is_hit = cache.get(hash) || (self == Self::MissesTwice && cache.get(hash));
            if !is_hit {
                misses += f64::from(step > 160_000);
                pending.push_back((step + delay, hash));
            }
            while let Some((_, hash)) = pending.pop_front_if(|(due, _)| *due <= step) {
                if self == Self::Adds { cache.add(hash, value(hash)) } else { cache.set(hash, value(hash)) }
            }
        }
        misses
    }
}

#[test]
fn every_way_to_fill_gets_the_gain() {
    use Client::*;
    for client in [Plain, Adds, MissesTwice, FillsLate, WritesThrough, HasManyFamilies] {
        let ratio = client.misses("forecast") / client.misses("lru");
        assert!(ratio < 0.85, "{client:?}: {ratio}");
    }
}

fn backend_time(trace: &str, policy: &str, objective: Objective) -> f64 {
    let (mut cache, _) = cache_with(policy, 6 << 20, &Settings { objective, ..Settings::default() });
    let requests = Source::parse(trace, None, 1).unwrap().open().unwrap().map(Result::unwrap);
    let misses = requests.enumerate().filter(|(step, request)| !request.play(&mut cache) && *step > 200_000);
    misses.map(|(_, request)| request.cost.map_or(1.0, |cost| cost.micros().into())).sum()
}

#[test]
fn the_default_objective_saves_time_where_counting_hits_wastes_it() {
    let trace = "costs:keys=35k,requests=600k";
    let lru = backend_time(trace, "lru", Objective::Hits);
    let [time, hits] =
        [Objective::default(), Objective::Hits].map(|aim| backend_time(trace, "forecast", aim) / lru);
    assert!(time < 0.7 && hits > 1.3 * time, "{time}, {hits}");
}

#[test]
fn costs_are_part_of_the_exported_model() {
    let trace = || {
        Source::parse("costs:keys=35k,requests=300k", None, 1).unwrap().open().unwrap().map(Result::unwrap)
    };
    let [(mut trained, learner), restarted, new] =
        [(); 3].map(|()| cache_with("forecast", 6 << 20, &Settings::default()));
    trace().for_each(|request| _ = request.play(&mut trained));
    restarted.1.import_model(&learner.export_model().unwrap()).unwrap();
    let [restarted, new] = [restarted.0, new.0].map(|mut cache| {
        let misses = trace().filter(|&request| !Request { cost: None, ..request }.play(&mut cache));
        misses.map(|request| f64::from(request.cost.unwrap().micros())).sum::<f64>()
    });
    assert!(restarted < 0.6 * new, "{restarted} against {new}");
}

#[test]
fn with_equal_costs_or_none_it_counts_hits() {
    for trace in ["zipf:size=50-5000,requests=300k", "zipf:size=50-5000,requests=300k,cost=20ms"] {
        let [time, hits] = [Objective::Time, Objective::Hits].map(|aim| backend_time(trace, "forecast", aim));
        assert_eq!(time, hits, "{trace}");
    }
}

/// A page is found through a small pointer, and is written with no miss of its own when that is absent. Parsing
/// it fills large entries that nothing else reads.
struct Wiki {
    cache: SimCache,
    parses: u32,
}

impl Wiki {
    fn entry(name: &str, page: u64, size: u32, fill_time: Micros) -> (u64, SimValue) {
        let family = xxh3_64(name.as_bytes());
        (
            key(family ^ page),
            SimValue { size, family: family as u32 >> 2, ttl: None, fill_time: Some(fill_time) },
        )
    }

    fn fetch(&mut self, (hash, value): (u64, SimValue)) {
        if !self.cache.get(hash) {
            self.cache.add(hash, value);
        }
    }

    /// With `is_logged`, each parse also writes as much again that is state.
    fn view(&mut self, page: u64, is_logged: bool) {
        let size = 1000 + (page % 7000) as u32;
        let (pointer, html) =
            (Self::entry("pointer", page, 500, 14_000), Self::entry("html", page, size, 10_000));
        self.fetch(Self::entry("row", page, 750, 500));
        if (self.cache.get(pointer.0) || self.cache.get(pointer.0)) && self.cache.get(html.0) {
            return;
        }
        self.parses += 1;
        self.fetch(Self::entry("text", page, size * 3 / 5, 600));
        (0..2).for_each(|_| self.fetch(Self::entry("tree", page, size * 2 / 3, 900)));
        let log = is_logged.then(|| Self::entry("log", self.parses.into(), 8 * size, 0));
        [html, pointer].into_iter().chain(log).for_each(|(hash, value)| self.cache.set(hash, value));
    }

    fn parses(policy: &str, is_logged: bool) -> f64 {
        let (mut wiki, mut pages) =
            (Self { cache: cache(policy, 16 << 20), parses: 0 }, zipf(5000, 0.75, 10_000));
        pages.by_ref().take(4000).for_each(|page| wiki.view(page, is_logged));
        let before = wiki.parses;
        pages.for_each(|page| wiki.view(page, is_logged));
        (wiki.parses - before).into()
    }
}

#[test]
fn a_wiki_parses_fewer_pages() {
    let ratio = Wiki::parses("forecast", false) / Wiki::parses("lru", false);
    assert!(ratio < 0.75, "{ratio}");
}

#[test]
fn the_few_refillable_items_do_not_pay_for_a_cache_full_of_state() {
    let ratio = Wiki::parses("forecast", true) / Wiki::parses("lru", true);
    assert!(ratio < 1.0, "{ratio}");
}

#[test]
fn pages_that_are_written_with_their_pointer_get_the_gain() {
    let [ours, lru] = ["forecast", "lru"].map(|policy| {
        let mut cache = cache(policy, 16 << 20);
        let renders = zipf(1500, 0.75, 8000).enumerate().filter(|&(view, page)| {
            let pointer = Wiki::entry("pointer", page, 120, 30_000);
            let html = Wiki::entry("html", page, 24_000 + (page % 16_000) as u32, 30_000);
            let is_hit = cache.get(pointer.0) && cache.get(html.0);
            if !is_hit {
                [pointer, html].into_iter().for_each(|(hash, value)| cache.set(hash, value));
            }
            !is_hit && view > 1800
        });
        renders.count() as f64
    });
    assert!(ours < 0.92 * lru, "{ours} against {lru}");
}

/// The model learns that keys are never read again, and then each one is, well within LRU's stay.
#[test]
fn early_eviction_that_loses_to_lru_stops() {
    let (mut cache, mut random) = (cache("forecast", 4000), Rng::with_seed(1));
    for step in 0..300_000 {
        cache.request(key(if step % 2 == 0 { 1 << 40 | step } else { random.u64(..3500) }), 1);
    }
    let fresh = |number: u64| key(2 << 40 | number);
    let mut misses = 0;
    for number in 1000..41_000 {
        cache.request(fresh(number), 1);
        misses += u32::from(!cache.request(fresh(number - 1000), 1) && number > 5000);
    }
    assert!(misses < 36_000 / 25, "{misses}");
}
