//! Nothing is evicted while compressing would make the room.

use std::ops::Range;

use super::*;
use crate::policy::Residents;
use crate::store::compress::format::Prefix;
use crate::store::items::Items;
use crate::store::{Client, Counters, Expiry, Put, StoreHandle};

fn page(number: u64) -> Vec<u8> {
    text(1, number, 1000)
}

impl Test {
    /// No compressor runs meanwhile.
    fn burst(&self, prefix: &str, numbers: Range<u64>, mode: Mode, value: impl Fn(u64) -> Vec<u8>) {
        for number in numbers {
            self.cache.put(format!("{prefix}:{number}").as_bytes(), mode, 0, 0, &value(number)).unwrap();
        }
    }

    fn holds_all(&self, numbers: Range<u64>, value: impl Fn(u64) -> Vec<u8>) -> bool {
        self.cache.store.check();
        { numbers }
            .all(|number| self.cache.get(format!("page:{number}").as_bytes()) == Some((0, value(number))))
    }
}

#[test]
fn a_burst_of_overwrites_appends_or_new_keys_evicts_nothing() {
    let mut test = Test::new(&[]);
    test.fill("page", 15_000, page);
    test.burst("page", 0..15_000, Mode::Set, |number| page(number + 1));
    test.burst("page", 0..15_000, Mode::Append, |_| b">".into());
    test.burst("page", 15_000..20_000, Mode::Set, |number| [page(number + 1), b">".into()].concat());
    assert!(test.holds_all(0..20_000, |number| [page(number + 1), b">".into()].concat()));
}

#[test]
fn a_shard_with_no_backlog_finds_its_room_in_one_whose_compressor_is_starved() {
    let mut test = Test::new(&[]);
    test.fill("page", 9000, page);
    let mut only_one = Compressor::new(&test.cache.store, 0, 2);
    let (store, mut numbers) = (&test.cache.store, 9000..);
    let mut write_to = |shard: usize, count: usize| {
        let is_in_shard =
            |number: &u64| store.shard_of(store.key(format!("page:{number}").as_bytes()).hash) == shard;
        for number in numbers.by_ref().filter(is_in_shard).take(count) {
            test.burst("page", number..number + 1, Mode::Set, page);
        }
    };
    for _ in 0..10 {
        while only_one.step(store, test.cache.now).is_zero() {}
        write_to(1, 1000);
        write_to(0, 30);
    }
    assert_eq!(store.usage().removals.evicted, 0);
}

#[test]
fn large_writes_that_take_turns_keep_the_room_that_each_has_made() {
    let (mut test, len) = (Test::new(&[]), 200_000);
    let value = |number| text(1, number, len);
    test.burst("page", 0..34, Mode::Set, value);
    assert!(test.compressor.train(&test.cache.store, 1));
    let (store, counters) = (&test.cache.store, Counters::default());
    let mut writers: Vec<_> = (34..90)
        .map(|number| (number, OwnedValue::new(len, [&value(number)[..]].into_iter()), Client::default()))
        .collect();
    while !writers.is_empty() {
        let mut turns = 0..12;
        writers.retain_mut(|(number, value, client)| {
            let (key, put) = (format!("page:{number}"), Put::new(Mode::Set, 0, Expiry::NEVER));
            let mut handle = StoreHandle::new(store, &counters, client, 1);
            turns.next().is_none() || handle.put(store.key(key.as_bytes()), put, value.value()).is_err()
        });
    }
    assert!(test.holds_all(0..90, value));
}

#[test]
fn writes_compress_their_own_values_for_as_long_as_the_compressor_cannot_keep_up() {
    let mut test = Test::new(&["page:5000?".into()]);
    test.fill("page", 15_000, page);
    let is_stored_compressed = |test: &Test, number: u64| {
        let stored = test.cache.put(format!("page:{number}").as_bytes(), Mode::Set, 0, 0, &page(number));
        assert!(stored.unwrap().len == 1000 && test.holds_all(number..number + 1, page));
        test.is_compressed(&format!("page:{number}"))
    };
    assert!(!is_stored_compressed(&test, 49_998));
    for start in (15_000..45_000).step_by(1000) {
        test.burst("page", start..start + 1000, Mode::Set, page);
        test.compressor.step(&test.cache.store, test.cache.now);
    }
    assert!(is_stored_compressed(&test, 49_999) && !is_stored_compressed(&test, 50_000));
    test.run();
    test.cache.now += 10;
    assert!(!is_stored_compressed(&test, 50_010));
}

#[test]
fn a_cache_that_fills_fast_has_its_dictionary_before_it_is_short_of_memory() {
    let mut test = Test::new(&[]);
    test.burst("page", 0..2000, Mode::Set, page);
    simulated::advance(Duration::from_millis(100));
    test.run();
    assert_eq!((test.cache.store.usage().savings.items, test.dictionaries()), (0, 1));
    test.burst("page", 2000..20_000, Mode::Set, page);
    assert!(test.holds_all(0..20_000, page));
}

#[test]
fn what_writes_compressed_in_haste_is_done_again() {
    let mut test = Test::new(&[]);
    test.fill("page", 15_000, page);
    test.burst("page", 0..33_000, Mode::Set, page);
    let hasty = |test: &Test| {
        let count = |items: &Items| {
            let values = (0..items.count()).filter_map(|slot| items.value(&items.at(slot)));
            let compressed = values.filter(|value| value.dictionary.is_some());
            compressed.filter(|value| Prefix::read(value.bytes.clone().segments()).unwrap().is_hasty).count()
        };
        test.cache.store.shards.each().map(|shard| count(&shard.items)).sum::<usize>()
    };
    assert!(hasty(&test) > 15_000);
    test.run();
    assert!(hasty(&test) > 5000, "without writes, there is no hurry");
    (0..3000).for_each(|_| _ = test.compressor.step(&test.cache.store, test.cache.now));
    // More effort makes a few longer.
    assert!(hasty(&test) < 300);
}

#[test]
fn writes_leave_excluded_keys_plain_and_use_no_dictionary_from_before_a_flush() {
    let mut test = Test::new(&["page:1?000".into()]);
    test.fill("page", 9000, page);
    test.burst("page", 9000..22_000, Mode::Set, page);
    assert!(test.is_compressed("page:10001") && !test.is_compressed("page:10000"));

    test.cache.request(|handle| handle.flush(0));
    test.burst("page", 0..15_000, Mode::Set, page);
    assert_eq!(test.cache.store.usage().savings.items, 0);
}

#[test]
fn a_lowered_limit_is_met_by_compression_and_by_eviction_only_if_that_fails() {
    let lower = |value: fn(u64) -> Vec<u8>, has_compressor: bool| {
        let mut test = Test::new(&[]);
        test.fill("page", 4500, value);
        test.cache.store.set_memory_limit(4 * MIB).unwrap();
        if has_compressor {
            test.run();
        } else {
            test.cache.now += 10;
            test.cache.maintain();
        }
        assert!(test.cache.store.usage().memory() <= 4 * MIB);
        test.cache.store.usage().removals.evicted
    };
    assert_eq!(lower(page, true), 0);
    assert!(lower(page, false) > 0 && lower(|number| noise(number, 1000), true) > 0);
}

#[test]
fn what_would_not_fit_a_lowered_limit_even_if_it_compressed_is_evicted_at_once() {
    let cache = TestStore::new("lru", 64 * MIB, 1);
    let _idle = Compressor::new(&cache.store, 0, 1);
    (0..38_000).for_each(|number| cache.set(&format!("page:{number}"), 0, 1000));
    cache.store.set_memory_limit(2 * MIB).unwrap();
    (0..40).for_each(|_| cache.maintain());
    let memory = cache.store.usage().memory();
    assert!((10 * MIB..22 * MIB).contains(&memory), "{memory}");
}

#[test]
fn a_restore_into_less_memory_compresses_first_and_then_drops_the_oldest() {
    let (larger, mut file) = (TestStore::new("lru", 64 * MIB, 4), Vec::new());
    for number in 0..20_000 {
        larger.put(format!("page:{number}").as_bytes(), Mode::Set, 0, 0, &page(number)).unwrap();
    }
    save(&larger.store, larger.now, "lru".into(), &mut file).unwrap();
    let restore = |excluded: &[String]| {
        let test = Test::new(excluded);
        load(&test.cache.store, 1, LoadOptions { threads: 2, policy: "forecast" }, &file[..]).unwrap();
        test
    };
    assert!(restore(&[]).holds_all(0..20_000, page));

    let plain = restore(&["*".into()]);
    assert!(plain.holds_all(14_000..20_000, page) && plain.cache.store.usage().savings.items == 0);
}

#[test]
fn a_snapshot_from_before_a_lowered_limit_was_met_is_compressed_as_it_is_restored() {
    let (larger, mut file) = (TestStore::new("lru", 64 * MIB, 4), Vec::new());
    for number in 0..20_000 {
        larger.put(format!("page:{number}").as_bytes(), Mode::Set, 0, 0, &page(number)).unwrap();
    }
    larger.store.set_memory_limit(8 * MIB).unwrap();
    save(&larger.store, larger.now, "lru".into(), &mut file).unwrap();
    let test = Test::new(&[]);
    load(&test.cache.store, 1, "forecast".into(), &file[..]).unwrap();
    assert!(test.holds_all(0..20_000, page));
}

#[test]
fn a_large_write_compresses_in_parts_and_a_client_that_leaves_midway_loses_nothing() {
    let (mut test, len) = (Test::new(&[]), 500_000);
    let value = |number| text(1, number, len);
    test.burst("page", 0..12, Mode::Set, value);
    assert!(test.compressor.train(&test.cache.store, 1));
    let (store, counters) = (&test.cache.store, Counters::default());
    let turns = |number: u64, max_turns: usize| {
        let (key, mut client) = (format!("page:{number}"), Client::default());
        let value = OwnedValue::new(len, [&value(number)[..]].into_iter());
        client.writes.spare_buffer = MIB;
        (1..=max_turns).find(|_| {
            let (key, put) = (store.key(key.as_bytes()), Put::new(Mode::Set, 0, Expiry::NEVER));
            StoreHandle::new(store, &counters, &mut client, 1).put(key, put, value.value()).is_ok()
        })
    };
    // A value has 16 blocks, and a turn encodes two.
    let longest = (12..25).map(|number| turns(number, 100).unwrap()).max();
    assert!(longest >= Some(8), "{longest:?}");
    let abandoned = (25..30).find(|&number| turns(number, 2).is_none()).unwrap();
    assert!(test.holds_all(0..abandoned, value));
}
