//! The paper's four workload primitives.

use super::*;
use crate::policy::tests::{cache, key};

const ITEMS: u64 = 500;
const COMBINED: [&str; 3] = ["cacheus", "cacheus-arc", "cacheus-lirs"];

fn hit_ratio(policy: &str, keys: &[u64]) -> f64 {
    let mut cache = cache(policy, ITEMS);
    keys.iter().filter(|&&number| cache.request(key(number), 1)).count() as f64 / keys.len() as f64
}

fn drawn(mut draw: impl FnMut(u64, &mut fastrand::Rng) -> u64) -> Vec<u64> {
    let mut random = fastrand::Rng::with_seed(1);
    (0..60_000).map(|step| draw(step, &mut random)).collect()
}

#[test]
fn where_recency_pays_they_follow_it() {
    let window = drawn(|step, random| step / 8 + random.u64(..300));
    let lru = hit_ratio("lru", &window);
    assert!(hit_ratio("lfu", &window) < lru / 2.0);
    for policy in ["cacheus", "cacheus-arc", "lecar", "sr-lru"] {
        assert!(hit_ratio(policy, &window) > 0.9 * lru, "{policy}");
    }
}

#[test]
fn where_frequency_pays_they_follow_it() {
    let skewed = drawn(|_, random| 50_000f64.powf(random.f64()) as u64);
    let halfway = hit_ratio("lru", &skewed).midpoint(hit_ratio("lfu", &skewed));
    for policy in COMBINED {
        assert!(hit_ratio(policy, &skewed) > halfway, "{policy}");
    }
}

#[test]
fn a_working_set_outlasts_a_scan() {
    let kept = |policy| {
        let mut cache = cache(policy, ITEMS);
        for number in (0..5).flat_map(|_| 0..300).chain(1000..5000) {
            cache.request(key(number), 1);
        }
        (0..300).filter(|&number| cache.contains(key(number))).count()
    };
    assert_eq!(["lru", "sr-lru", "lirs"].map(kept), [0, 300, 300]);
    assert_eq!(COMBINED.map(kept), [300; 3]);
}

#[test]
fn churn_gets_hits_where_lru_gets_none() {
    let churn = drawn(|step, _| step % (2 * ITEMS));
    assert_eq!([hit_ratio("lru", &churn), hit_ratio("lfu", &churn)], [0.0; 2]);
    for policy in ["cr-lfu", "lirs", "cacheus", "cacheus-lirs"] {
        assert!(hit_ratio(policy, &churn) > 0.35, "{policy}: {}", hit_ratio(policy, &churn));
    }
}

#[test]
fn a_miss_on_an_experts_victim_lowers_its_weight_by_the_regret_down_to_a_floor() {
    let mut lecar = Experts::new(Queue::lru(), Lfu::default(), None, 1);
    let victim = |list, time| Ghost { list, size: 1, payload: Eviction { time, hits: 0 } };
    lecar.penalize(victim(RECENCY, 0), 100);
    assert!((lecar.weight - 1.0 / (1.0 + LECAR_RATE.exp())).abs() < 1e-9);
    lecar.penalize(victim(FREQUENCY, 0), 100);
    assert!((lecar.weight - 0.5).abs() < 1e-9);

    lecar.clock = 100;
    lecar.penalize(victim(FREQUENCY, 0), 100);
    assert!((lecar.weight - 1.0 / (1.0 + (-LECAR_RATE * LECAR_DISCOUNT).exp())).abs() < 1e-9);
    (0..100).for_each(|_| lecar.penalize(victim(RECENCY, 100), 100));
    assert_eq!(lecar.weight, MIN_WEIGHT);
}
