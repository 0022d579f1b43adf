mod blocks;
mod room;

use std::time::Duration;

use fastrand::Rng;

use super::codec::{Effort, Encoder};
use super::format::{Decoder, encode};
use super::*;
use crate::store::items::content::Content;
use crate::store::snapshot::{LoadOptions, SaveOptions, load, save};
use crate::store::tests::{MIB, TestStore};
use crate::store::value::OwnedValue;
use crate::store::{IncrDecr, Mode};
use crate::time::simulated;

/// Text of `len` bytes from the words of `dialect`. Only a dictionary makes a short one smaller.
pub fn text(dialect: u64, seed: u64, len: usize) -> Vec<u8> {
    let (mut random, mut text) = (Rng::with_seed(seed), Vec::new());
    while text.len() < len {
        text.extend(format!("{:032x} ", Rng::with_seed(dialect << 32 | random.u64(..100)).u128(..)).bytes());
    }
    text.truncate(len);
    text
}

fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

struct Test {
    cache: TestStore,
    compressor: Compressor,
    hot: HotItems,
}

impl Test {
    fn new(excluded: &[String]) -> Self {
        let cache = TestStore::with_plain_keys("forecast", 8 * MIB, 2, excluded);
        let compressor = Compressor::new(&cache.store, 0, 1);
        Self { compressor, hot: HotItems::new(&cache.store), cache }
    }

    fn run(&mut self) {
        self.cache.maintain();
        self.hot.step(&self.cache.store, self.cache.now);
        while self.compressor.step(&self.cache.store, self.cache.now).is_zero() {}
        self.cache.maintain();
    }

    /// A thousand writes take a second.
    fn fill(&mut self, prefix: &str, count: u64, value: impl Fn(u64) -> Vec<u8>) {
        for number in 0..count {
            self.cache.put(format!("{prefix}:{number}").as_bytes(), Mode::Set, 0, 0, &value(number)).unwrap();
            if number % 200 == 199 {
                self.cache.now += u32::from(number % 1000 == 999);
                simulated::advance(Duration::from_millis(200));
                self.run();
            }
        }
    }

    fn is_compressed(&self, key: &str) -> bool {
        let key = self.cache.store.key(key.as_bytes());
        self.cache.with_handle(|handle| {
            handle.locks.shard_of(key).items.find(key).unwrap().header.form.is_compressed()
        })
    }

    fn dictionaries(&self) -> usize {
        self.cache.store.compression.dictionaries.alive().len()
    }
}

#[test]
fn any_length_decodes_at_any_effort_and_damage_never_panics() {
    let (dictionary, mut random) = (Dictionary::unnumbered(text(1, 0, 20_000)), Rng::with_seed(1));
    for effort in [Effort::Quick, Effort::Light, Effort::Normal, Effort::Thorough] {
        let encoder = Encoder::new(dictionary.clone(), effort);
        for len in [100, 16_000, 16_001, 32_768, 32_769, 65_534, 65_535, 65_536, 300_000, 64] {
            let plain = text(1, len as u64, len);
            let stored = encode(OwnedValue::new(len, [&plain[..]].into_iter()).value(), &encoder).unwrap();
            let decode = |stored| Decoder::new(stored, dictionary.clone())?.into_value();
            assert_eq!(*decode(stored.clone()).unwrap().value().range(0..len), *plain);
            let mut damaged = stored.value().range(0..stored.value().len()).into_owned();
            damaged.truncate(random.usize(1..damaged.len()));
            assert!(decode(OwnedValue::new(damaged.len(), [&damaged[..]].into_iter())).is_none());
        }
        assert!(encode(OwnedValue::Inline(noise(1, 500)).value(), &encoder).is_none());
    }
}

#[test]
fn it_waits_until_memory_is_short_and_then_holds_three_times_as_much() {
    let mut test = Test::new(&[]);
    test.fill("page", 4000, |number| text(1, number, 1000));
    assert_eq!((test.cache.store.usage().savings.items, test.dictionaries()), (0, 0));
    test.fill("page", 25_000, |number| text(1, number, 1000));
    assert!((0..25_000).all(
        |number| test.cache.get(format!("page:{number}").as_bytes()) == Some((0, text(1, number, 1000)))
    ));
    test.cache.store.check();
}

#[test]
fn noise_and_excluded_keys_stay_plain_and_train_nothing() {
    let mut test = Test::new(&["secret:*".into()]);
    test.fill("secret", 8000, |number| text(1, number, 1000));
    test.fill("noise", 8000, |number| noise(number, 1000));
    assert_eq!((test.cache.store.usage().savings.items, test.dictionaries()), (0, 0));
    // A family that starts to compress is noticed.
    test.cache.now += 60;
    test.fill("noise", 50_000, |number| text(1, number, 1000));
    assert!(test.cache.store.usage().savings.items > 15_000);
}

#[test]
fn after_a_drift_it_trains_again_and_the_old_dictionary_goes_with_its_items() {
    let mut test = Test::new(&[]);
    test.fill("page", 30_000, |number| text(1, number, 1000));
    let old: Vec<_> =
        test.cache.store.compression.dictionaries.alive().iter().map(std::sync::Arc::downgrade).collect();
    test.fill("page", 60_000, |number| text(2, number, 1000));
    let savings = test.cache.store.usage().savings;
    assert!(savings.plain_bytes > 5 * savings.stored_bytes && savings.items > 25_000, "{savings:?}");
    assert!(!old.is_empty() && old.iter().all(|dictionary| dictionary.strong_count() == 0));

    test.cache.request(|handle| handle.flush(0));
    test.run();
    assert_eq!(test.dictionaries(), 0);
}

#[test]
fn a_hot_item_becomes_plain_until_it_cools() {
    let mut test = Test::new(&[]);
    test.fill("page", 60_000, |number| text(1, number, 1000));
    assert!(test.is_compressed("page:59000"));
    for _ in 0..500 {
        assert_eq!(test.cache.get(b"page:59000"), Some((0, text(1, 59_000, 1000))));
    }
    test.run();
    assert!(!test.is_compressed("page:59000"));
    test.cache.now += 5;
    test.run();
    assert!(test.is_compressed("page:59000"));
}

#[test]
fn a_write_wins_over_the_compressor_and_a_counter_counts_while_compressed() {
    let test = TestStore::new("lru", 8 * MIB, 1);
    let (key, encoder) = (test.store.key(b"key"), Encoder::new(Dictionary::empty(), Effort::Quick));
    let compress_around = |between: &dyn Fn()| {
        test.put(b"key", Mode::Set, 0, 0, format!("{:100}", "41").as_bytes()).unwrap();
        let old = test.request(|handle| Ok(handle.get(key, None)?.unwrap().value.detach()));
        let encoded = encode(old.bytes.value(), &encoder).unwrap();
        between();
        test.store
            .shards
            .lock(0)
            .recode(key.hash, &old, Content::Compressed(encoded.value(), &encoder.dictionary))
            .is_some()
    };
    assert!(!compress_around(&|| _ = test.put(b"key", Mode::Set, 0, 0, format!("{:100}", "7").as_bytes())));
    assert!(compress_around(&|| ()));
    assert_eq!(test.request(|handle| handle.incr_decr(key, IncrDecr::new(true, 1))).unwrap().number, 42);
    assert_eq!(test.get(b"key").unwrap().1, format!("{:100}", "42").as_bytes());
}

#[test]
fn a_full_cache_is_restored_whole_and_decompressed_where_that_is_asked() {
    let (mut test, mut file) = (Test::new(&[]), Vec::new());
    test.fill("page", 70_000, |number| text(1, number, if number % 1000 == 0 { 100_000 } else { 1000 }));
    let usage = test.cache.store.usage();
    assert!(usage.removals.evicted > 0 && usage.backlog_items < 1000);
    let options = SaveOptions { frees_early: true, ..SaveOptions::from("forecast") };
    let saved = save(&test.cache.store, test.cache.now, options, &mut file).unwrap();

    let (next, options) = (Test::new(&["page:6900?".into()]), LoadOptions::from("forecast"));
    assert_eq!(load(&next.cache.store, 1, options, &file[..]).unwrap().restored, saved);
    assert!(next.is_compressed("page:68000") && !next.is_compressed("page:69000"));
    for number in [68_000, 69_000] {
        assert_eq!(next.cache.get(format!("page:{number}").as_bytes()), Some((0, text(1, number, 100_000))));
    }
    next.cache.store.check();
}
