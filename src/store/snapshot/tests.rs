use super::*;
use crate::policy::POLICIES;
use crate::store::tests::{MIB, TestStore};
use crate::store::{Mode, Put, Value};

const VERSION_1: &[u8] = include_bytes!("../../../tests/files/version-1.snapshot");

fn in_parallel(policy: &str) -> LoadOptions<'_> {
    LoadOptions { threads: 2, ..policy.into() }
}

fn saved(test: &TestStore, policy: &str) -> Vec<u8> {
    let (mut file, frees_early) = (Vec::new(), test.store.shards() > 1);
    save(&test.store, test.now, SaveOptions { frees_early, threads: 2, ..policy.into() }, &mut file).unwrap();
    file
}

#[test]
fn a_version_1_file_opens_whole() {
    let test = TestStore::new("forecast", 8 * MIB, 1);
    let Loaded { learned, saved, restored } =
        load(&test.store, test.now, in_parallel("forecast"), VERSION_1).unwrap();
    assert_eq!((&*learned.policy, saved, restored), ("forecast", 5, 4));
    test.learner.import_model(&learned.model).unwrap();
    assert!(test.learner.export_model().unwrap().len() > 1000);
    assert_eq!(test.get(b"plain"), Some((0, b"hello".into())));
    assert_eq!(test.get(b"empty"), Some((7, b"".into())));
    assert_eq!(test.get(b"large"), Some((u32::MAX, b"0123456789".repeat(1700))));
    assert_eq!(test.get(b"expired"), None);
    let item = test.request(|handle| handle.inspect(test.store.key(b"until-2090"))).unwrap();
    let until = crate::store::Clock::unix_now() + u64::from(item.expiry.seconds_left(test.now).unwrap());
    assert!(item.cas == 1234 && until.abs_diff(3_786_912_000) <= 2);
}

#[test]
fn every_policy_keeps_what_was_read_lately_when_there_is_less_room() {
    for (spec, next) in
        POLICIES.iter().zip(POLICIES.iter().cycle().skip(1)).filter(|(spec, _)| spec.name != "fifo")
    {
        let test = TestStore::new(spec.name, 16 * MIB, 2);
        (0..8000).for_each(|number| test.set(&format!("k{number}"), 0, 1000));
        let popular = || (0..8000).step_by(8).map(|number| format!("k{number}").into_bytes());
        (0..6).flat_map(|_| popular()).for_each(|key| assert!(test.get(&key).is_some()));
        let file = saved(&test, spec.name);
        for policy in [spec.name, next.name] {
            let smaller = TestStore::new(policy, 4 * MIB, 1);
            let restored =
                load(&smaller.store, smaller.now, in_parallel(policy), &file[..]).unwrap().restored;
            let kept = popular().filter(|key| smaller.get(key).is_some()).count();
            assert!(restored > 3000 && kept > 850, "{} to {policy}: {kept} among {restored}", spec.name);
        }
    }
}

#[test]
fn the_same_memory_holds_all_that_it_held() {
    for (items, value_len, min_share) in
        [(200_000, 10, 1.0), (90_000, 100, 1.0), (150_000, 100, 0.98), (20_000, 1000, 0.98)]
    {
        let [test, next] = [(); 2].map(|()| TestStore::new("forecast", 16 * MIB, 2));
        (0..items).for_each(|number| test.set(&format!("{number:020}"), 0, value_len));
        let Loaded { saved, restored, .. } =
            load(&next.store, next.now, in_parallel("forecast"), &saved(&test, "forecast")[..]).unwrap();
        assert!(
            restored as f64 >= min_share * saved as f64,
            "{restored} of {saved} items of {value_len} bytes"
        );
    }
}

#[test]
fn no_cas_number_is_given_out_again_and_a_pending_flush_still_comes() {
    let test = TestStore::new("lru", 64 * MIB, 3);
    let set = |test: &TestStore, key: &[u8]| {
        let put = Put::new(Mode::Set, 0, crate::store::Expiry::NEVER);
        test.request(|handle| handle.put(test.store.key(key), put, Value::Inline(b"v"))).unwrap().cas
    };
    let highest = (0..100).map(|number| set(&test, &[number + 1])).max().unwrap();
    test.request(|handle| handle.flush(60));
    let mut next = TestStore::new("lru", 64 * MIB, 2);
    assert_eq!(
        load(&next.store, next.now, in_parallel("lru"), &saved(&test, "lru")[..]).unwrap().restored,
        100
    );
    assert!((101..200).all(|number| set(&next, &[number]) > highest));
    next.now += 60;
    assert_eq!(next.get(&[1]), None);
}

#[test]
fn any_damage_is_refused_and_leaves_the_store_empty() {
    let test = TestStore::new("lru", 8 * MIB, 1);
    (0..600).for_each(|number| test.set(&format!("k{number}"), 0, 1000));
    let (file, mut random) = (saved(&test, "lru"), fastrand::Rng::with_seed(1));
    for position in (0..200).chain((0..100).map(|_| random.usize(..file.len()))) {
        let mut changed = file.clone();
        changed[position] ^= 1 << (position % 8);
        for damaged in [&changed, &file[..position], &[&file[..], b"x"].concat()] {
            assert!(
                load(&test.store, test.now, in_parallel("lru"), damaged).is_err()
                    && test.store.usage().items == 0,
                "{position}"
            );
        }
    }
}

#[test]
fn a_version_2_file_opens_with_its_templates() {
    let (test, file) =
        (TestStore::new("forecast", 8 * MIB, 1), include_bytes!("../../../tests/files/version-2.snapshot"));
    let loaded = load(&test.store, test.now, in_parallel("forecast"), &file[..]).unwrap();
    test.learner.import_model(&loaded.learned.model).unwrap();
    assert_eq!((loaded.restored, test.get(b"shop:cart:7")), (40, Some((0, b"hello".into()))));
    assert_eq!(test.store.families.templates().get().unwrap().label(b"shop:cart:7"), "shop:cart:*");
}

#[test]
fn a_version_3_file_opens_with_its_compressed_values() {
    let (test, file) =
        (TestStore::new("forecast", 8 * MIB, 1), include_bytes!("../../../tests/files/version-3.snapshot"));
    let loaded = load(&test.store, test.now, in_parallel("forecast"), &file[..]).unwrap();
    assert_eq!(
        (
            loaded.restored,
            test.store.usage().savings.items,
            test.store.compression.dictionaries.alive().len()
        ),
        (2, 2, 1)
    );
    let record =
        br#"{"id": 7, "name": "user 7", "email": "user7@example.org", "roles": ["reader", "writer"]}"#;
    assert_eq!(test.get(b"user:7"), Some((0, record.into())));
    assert_eq!(test.get(b"user:0"), Some((0, record.repeat(1000))));
}

#[test]
fn forecast_still_knows_its_caches_from_its_state_after_a_version_4_or_5_file() {
    let files: [&[u8]; 2] = [
        include_bytes!("../../../tests/files/version-4-forecast.snapshot"),
        include_bytes!("../../../tests/files/version-5.snapshot"),
    ];
    for file in files {
        let test = TestStore::new("forecast", 2 * MIB, 1);
        let loaded = load(&test.store, test.now, in_parallel("forecast"), file).unwrap();
        test.learner.import_model(&loaded.learned.model).unwrap();
        assert_eq!((loaded.restored, test.get(b"shop:cart:7")), (120, Some((0, b"hello".into()))));
        // Shards pick up a model as time passes. These writes are no evidence of a cache.
        (0..2000).for_each(|number| test.set(&format!("other{number}"), 0, 5));
        test.store.poll(10_000, |item| assert_eq!(item.is_state, !item.key.starts_with(b"shop:page:")));
    }
}
