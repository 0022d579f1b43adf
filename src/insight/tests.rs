use super::*;
use crate::policy::tests::{cache_with, misses};
use crate::policy::{self};
use crate::store::tap::{Action, Request};
use crate::trace::Source;

#[test]
fn the_curve_is_within_two_points_of_whole_simulations_in_bounded_memory() {
    const TRACE: &str = "zipf:keys=200k,requests=400k,size=100-900";
    const CAPACITY: u64 = 8 << 20;
    let (policy, settings) = (policy::find("forecast").unwrap(), Settings::default());
    let (mut curve, mut counts) = (Curve::new(policy, &settings, CAPACITY).unwrap(), Counts::default());
    for (step, request) in
        (0..).zip(Source::parse(TRACE, None, 1).unwrap().open().unwrap().map(Result::unwrap))
    {
        curve.play(
            &Request {
                hash: request.hash,
                action: Action::Hit,
                size: request.size,
                ttl: None,
                family: 0,
                outline: Default::default(),
                now: 0,
            },
            &mut counts,
        );
        if step % 256 == 0 {
            curve.fit(CAPACITY, 0);
        }
    }
    let estimates = MEMORY_FACTORS
        .into_iter()
        .zip(counts.misses_by_memory)
        .map(|(factor, misses)| ("forecast", factor, misses));
    for (name, factor, estimate) in estimates.chain([("lru", 1.0, counts.lru_misses)]) {
        let whole = misses(&mut cache_with(name, (factor * CAPACITY as f64) as u64, &settings).0, TRACE);
        assert!((estimate - whole).abs() < 0.02 * 400_000.0, "{name} at {factor}: {estimate}, not {whole}");
    }
    assert!(curve.memory() < 3 << 20 && curve.sample() < KeySample::ALL, "{}", curve.memory());
}

#[test]
fn a_hot_key_is_found_among_endless_others_and_fades_when_it_cools() {
    let mut keys = HotKeys::default();
    for step in 0..50_000u32 {
        keys.record(&if step % 20 == 0 { 0 } else { step }.to_le_bytes(), 3);
    }
    let hottest = keys.hottest(5);
    assert!(hottest.len() == 1 && *hottest[0].0 == [0; 4] && (hottest[0].1 - 0.05).abs() < 0.001);
    keys.age(1000);
    assert!(keys.hottest(5).is_empty() && keys.memory() < 200_000);
}
