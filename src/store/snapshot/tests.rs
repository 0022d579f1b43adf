use super::*;
use crate::policy::POLICIES;
use crate::store::tests::{MIB, Rig};
use crate::store::{Mode, Put, Value};

const VERSION_1: &[u8] = include_bytes!("../../../tests/files/version-1.snapshot");

fn saved(rig: &Rig, policy: &str) -> Vec<u8> {
    let mut file = Vec::new();
    save(&rig.store, rig.now, Learned { policy: policy.into(), knowledge: b"lore".into() }, &mut file)
        .unwrap();
    file
}

#[test]
fn a_version_1_file_opens_whole() {
    let rig = Rig::new("forecast", 8 * MIB, 1);
    let Loaded { learned, saved, restored } = load(&rig.store, rig.now, "forecast", VERSION_1).unwrap();
    assert_eq!((&*learned.policy, saved, restored), ("forecast", 5, 4));
    rig.learner.recall(&learned.knowledge).unwrap();
    assert!(rig.learner.knowledge().unwrap().len() > 1000);
    assert_eq!(rig.get(b"plain"), Some((0, b"hello".into())));
    assert_eq!(rig.get(b"empty"), Some((7, b"".into())));
    assert_eq!(rig.get(b"large"), Some((u32::MAX, b"0123456789".repeat(1700))));
    assert_eq!(rig.get(b"expired"), None);
    let item = rig.client().inspect(rig.store.key(b"until-2090")).unwrap();
    let until = crate::store::Clock::unix_now() + u64::from(item.expiry.seconds_left(rig.now).unwrap());
    assert!(item.cas == 1234 && until.abs_diff(3_786_912_000) <= 2);
}

#[test]
fn every_policy_keeps_what_was_read_lately_when_there_is_less_room() {
    for (spec, next) in
        POLICIES.iter().zip(POLICIES.iter().cycle().skip(1)).filter(|(spec, _)| spec.name != "fifo")
    {
        let rig = Rig::new(spec.name, 16 * MIB, 2);
        (0..8000).for_each(|number| rig.set(&format!("k{number}"), 0, 1000));
        let favourites = || (0..8000).step_by(8).map(|number| format!("k{number}").into_bytes());
        (0..6).flat_map(|_| favourites()).for_each(|key| assert!(rig.get(&key).is_some()));
        let file = saved(&rig, spec.name);
        for policy in [spec.name, next.name] {
            let smaller = Rig::new(policy, 4 * MIB, 1);
            let restored = load(&smaller.store, smaller.now, policy, &file[..]).unwrap().restored;
            let kept = favourites().filter(|key| smaller.get(key).is_some()).count();
            assert!(restored > 3000 && kept > 850, "{} to {policy}: {kept} among {restored}", spec.name);
        }
    }
}

#[test]
fn the_same_memory_holds_all_that_it_held() {
    for (items, value_len, least_share) in
        [(200_000, 10, 1.0), (90_000, 100, 1.0), (150_000, 100, 0.98), (20_000, 1000, 0.98)]
    {
        let [rig, next] = [(); 2].map(|()| Rig::new("forecast", 16 * MIB, 2));
        (0..items).for_each(|number| rig.set(&format!("{number:020}"), 0, value_len));
        let Loaded { saved, restored, .. } =
            load(&next.store, next.now, "forecast", &saved(&rig, "forecast")[..]).unwrap();
        assert!(
            restored as f64 >= least_share * saved as f64,
            "{restored} of {saved} items of {value_len} bytes"
        );
    }
}

#[test]
fn no_cas_number_is_given_out_again_and_a_pending_flush_still_comes() {
    let rig = Rig::new("lru", 64 * MIB, 3);
    let set = |rig: &Rig, key: &[u8]| {
        let put = Put::new(Mode::Set, 0, rig.client().expiry(0));
        rig.client().put(rig.store.key(key), put, Value::Inline(b"v")).unwrap().cas
    };
    let highest = (0..100).map(|number| set(&rig, &[number + 1])).max().unwrap();
    rig.client().flush(60);
    let mut next = Rig::new("lru", 64 * MIB, 2);
    assert_eq!(load(&next.store, next.now, "lru", &saved(&rig, "lru")[..]).unwrap().restored, 100);
    assert!((101..200).all(|number| set(&next, &[number]) > highest));
    next.now += 60;
    assert_eq!(next.get(&[1]), None);
}

#[test]
fn any_damage_is_refused_and_leaves_the_store_empty() {
    let rig = Rig::new("lru", 8 * MIB, 1);
    (0..600).for_each(|number| rig.set(&format!("k{number}"), 0, 1000));
    let (file, mut random) = (saved(&rig, "lru"), fastrand::Rng::with_seed(1));
    for position in (0..200).chain((0..100).map(|_| random.usize(..file.len()))) {
        let mut changed = file.clone();
        changed[position] ^= 1 << (position % 8);
        for damaged in [&changed, &file[..position], &[&file[..], b"x"].concat()] {
            assert!(
                load(&rig.store, rig.now, "lru", damaged).is_err() && rig.store.usage().items == 0,
                "{position}"
            );
        }
    }
}
