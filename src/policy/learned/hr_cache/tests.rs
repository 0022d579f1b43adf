use super::hazard::{Curve, Interval};
use super::history::{FEATURES, History};
use super::params::{Hazard, HrCacheParams};
use super::window::{Row, Window};
use super::*;
use crate::learn::Runtime;
use crate::policy::tests::{cache, key};
use crate::policy::{Settings, SimCache};

fn read(number: u64) -> Access {
    Access { hash: key(number), stable_hash: 0, size: 1024, ticket: 0, is_read: true, is_write: false }
}

#[test]
fn the_kernel_estimate_finds_a_known_hazard_in_spite_of_censoring() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut exponential = || (-1000.0 * (1.0 - random.f64()).ln()) as u32;
    let mut intervals: Vec<_> = (0..40_000)
        .map(|_| (exponential(), exponential()))
        .map(|(read, cut)| Interval { length: read.min(cut), ended_in_read: read < cut })
        .collect();
    let curve = Curve::kernel(&mut intervals, 2.0);
    for age in [200, 500, 1000] {
        assert!((curve.at(age) * 1000.0 - 1.0).abs() < 0.1, "{} at {age}", curve.at(age));
    }
}

/// Labels one request at each hundredth tick, by key, in a cache of one item.
fn labels_of(keys: &[u32], params: &HrCacheParams) -> Vec<bool> {
    let row = |(&key, index): (&u32, u32)| Row {
        key,
        time: 100 * index,
        size: 1,
        is_read: true,
        features: [0; FEATURES],
    };
    let mut rows: Vec<_> = keys.iter().zip(0..).map(row).collect();
    labels::label(&mut rows, 100 * keys.len() as u32, 1.0, params)
}

#[test]
fn a_hit_labels_the_request_before_it() {
    let (keys, params) = ([1, 1, 1, 2], HrCacheParams::default());
    assert_eq!(labels_of(&keys, &params), [true, true, false, false]);
    assert_eq!(labels_of(&keys, &HrCacheParams { look_back: false, ..params }), [false, true, true, false]);
}

#[test]
fn kernel_hazards_see_whose_turn_it_is_and_poisson_hazards_do_not() {
    let keys = [1, 1, 2].repeat(20);
    let friendly = |hazard| {
        let labels = labels_of(&keys, &HrCacheParams { hazard, bandwidth: 0.3, ..Default::default() });
        labels[40..].iter().filter(|friendly| **friendly).count()
    };
    assert_eq!((friendly(Hazard::Kernel), friendly(Hazard::Poisson)), (19, 0));
}

#[test]
fn features_hold_32_gaps_and_survive_a_resize_and_ignore_writes() {
    let (mut history, mut now) = (History::new(), 0);
    for gap in [256].into_iter().chain([16; 30]).chain([4]) {
        history.observe(&read(1), now);
        history.observe(&Access { is_read: false, ..read(1) }, now + 1);
        history.fit(now as usize, 1 << 30, now);
        now += gap;
    }
    let features = history.observe(&read(1), now);
    assert_eq!(features[..32], [&[8], &[16; 30][..], &[32]].concat());
    assert!((76..=86).contains(&features[32]), "33 reads are five doublings: {}", features[32]);
    assert_eq!(features[33..], [40, 1]);
    assert_eq!(history.observe(&read(2), now)[..32], [u8::MAX; 32]);
}

#[test]
fn a_long_window_keeps_whole_histories_of_few_keys_and_estimates_the_rest() {
    let mut window = Window::new(3000);
    (0..300_000).for_each(|step| window.record(&read(step % 100_000), &[0; FEATURES]));
    assert!((2000..=3000).contains(&window.rows.len()) && window.rows.len().is_multiple_of(3));
    assert!((window.unique_bytes() / 1024e5 - 1.0).abs() < 0.1);
}

/// Half the requests go to 1,600 keys, and half to keys that never return.
fn hot_keys_amid_a_scan(mut request: impl FnMut(u64) -> bool) -> f64 {
    let mut random = fastrand::Rng::with_seed(3);
    let hits =
        (0..120_000).map(|step| request(key(if step % 2 == 0 { random.u64(..1600) } else { 10_000 + step })));
    hits.collect::<Vec<_>>()[60_000..].iter().filter(|hit| **hit).count() as f64 / 60_000.0
}

#[test]
fn shards_that_share_a_learner_keep_hot_keys_through_a_scan() {
    let (runtime, settings) = (Runtime::inline(), Settings::default());
    let factory = start(&Setup { settings: &settings, shards: 4, runtime: &runtime }).unwrap();
    let mut shards: Vec<_> = (0..4).map(|shard| SimCache::new(factory(shard), 512)).collect();
    let learned = hot_keys_amid_a_scan(|hash| shards[(hash >> 20) as usize % 4].request(hash, 1));
    let mut lru = cache("lru", 2048);
    let plain = hot_keys_amid_a_scan(|hash| lru.request(hash, 1));
    assert!(learned > 0.44 && plain < 0.3, "{learned} against {plain}");
    assert!(runtime.counters().runs.get() > 5 && runtime.memory() < 6 << 20);
}

#[test]
fn a_parameter_out_of_range_is_named() {
    let params = crate::policy::resolve_tuning(toml::Table::new(), &["hr-cache.window=nan".into()]).unwrap();
    let settings = Settings { tuning: params, ..Settings::default() };
    let error = start(&Setup { settings: &settings, shards: 1, runtime: &Runtime::inline() }).err().unwrap();
    assert_eq!(error.to_string(), "hr-cache.window is NaN: it must be from 1 to 100");
}
