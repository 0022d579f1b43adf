//! The store against a plain map, on a clock that the test controls.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;

use super::flash::FlashTasks;
use super::value::OwnedValue;
use super::*;
use crate::family::{Families, RetentionRules};
use crate::learn::Runtime;
use crate::policy::{self, POLICIES, Setup};
use crate::time::simulated;

pub const MIB: usize = 1 << 20;

pub struct TestStore {
    pub store: Store,
    pub learner: Runtime,
    maintenance: RefCell<Maintenance>,
    counters: Counters,
    pub writer: Option<RefCell<FlashTasks>>,
    pub now: Seconds,
}

fn start(policy: &str, shards: usize) -> (Runtime, Factory) {
    let learner = Runtime::inline();
    let setup = Setup { settings: &policy::tests::quick(), shards, runtime: &learner };
    let factory = (policy::find(policy).unwrap().start)(&setup).unwrap();
    (learner, factory)
}

impl TestStore {
    pub fn new(policy: &str, memory: usize, shards: usize) -> Self {
        Self::with_plain_keys(policy, memory, shards, &[])
    }

    pub fn with_plain_keys(policy: &str, memory: usize, shards: usize, patterns: &[String]) -> Self {
        let item_size = (memory / 4 / shards).min(MIB);
        let limits = Limits { memory, item_size, evict: true, cas: true, threads: shards };
        let features = Features { plain_keys: KeyPatterns::new(patterns).unwrap(), ..Features::default() };
        Self::with_features(policy, limits, shards, features)
    }

    pub fn with_limits(policy: &str, limits: Limits, shards: usize) -> Self {
        Self::with_features(policy, limits, shards, Features::default())
    }

    pub fn with_features(policy: &str, limits: Limits, shards: usize, features: Features) -> Self {
        // The seed decides the hash, and so how evenly the keys fall into shards. Each store of a test has its own.
        thread_local!(static STORES: Cell<u64> = const { Cell::new(0) });
        if STORES.get() == 0 {
            // On a busy machine the real clock would overtake `now`, and each yield would cost a time slice.
            simulated::start();
            simulated::set_scheduler(Some(Rc::new(|_| ())));
        }
        fastrand::seed(STORES.replace(STORES.get() + 1));
        let (learner, factory) = start(policy, shards);
        let (store, maintenance) =
            Store::new(limits, shards, factory, Families::inline(RetentionRules::default()), features);
        Self {
            store,
            learner,
            maintenance: maintenance.into(),
            counters: Counters::default(),
            writer: None,
            now: 1,
        }
    }

    pub fn with_handle<T>(&self, run: impl FnOnce(&mut StoreHandle) -> T) -> T {
        run(&mut StoreHandle::new(&self.store, &self.counters, &mut Client::default(), self.now))
    }

    /// Runs an operation as a worker does, but with the reads and writes of flash on this thread.
    pub fn request<T>(&self, mut run: impl FnMut(&mut StoreHandle) -> Result<T, Blocked>) -> T {
        let mut client = Client::default();
        loop {
            let outcome = run(&mut StoreHandle::new(&self.store, &self.counters, &mut client, self.now));
            match outcome {
                Ok(done) => return done,
                Err(Blocked::Room) => _ = self.step_writer(),
                Err(Blocked::Load | Blocked::Source | Blocked::Scan | Blocked::Yield) => {
                    self.store.load_now(&mut client)
                }
            }
            client.writes.suspend();
        }
    }

    pub fn step_writer(&self) -> bool {
        self.writer.as_ref().is_some_and(|writer| writer.borrow_mut().step(&self.store, self.now).is_zero())
    }

    pub fn put(
        &self,
        key: &[u8],
        mode: Mode,
        flags: u32,
        ttl: u32,
        value: &[u8],
    ) -> Result<operations::Stored, StoreError> {
        let put = Put::new(mode, flags, Expiry::from_exptime(ttl.into(), self.now));
        let value = OwnedValue::new(value.len(), [value].into_iter());
        self.request(|handle| handle.put(self.store.key(key), put, value.value()))
    }

    pub fn set(&self, key: &str, ttl: u32, len: usize) {
        self.put(key.as_bytes(), Mode::Set, 0, ttl, &vec![7; len]).unwrap();
    }

    pub fn get(&self, key: &[u8]) -> Option<(u32, Vec<u8>)> {
        let mut lookahead = Lookahead::default();
        (0..20).for_each(|_| lookahead.expect(self.store.key(key), false, &self.store));
        self.with_handle(|handle| lookahead.advance(handle));
        let whole = |item: operations::Item| {
            (item.flags, item.value.into_plain().value().segments().collect::<Vec<_>>().concat())
        };
        self.request(|handle| Ok(handle.get(self.store.key(key), None)?.map(whole)))
    }

    pub fn maintain(&self) {
        let maintenance = &mut *self.maintenance.borrow_mut();
        loop {
            maintenance.start_round(&self.store, 0);
            while maintenance.work(&self.store, self.now).is_some() {}
            if !self.step_writer() {
                return;
            }
        }
    }

    fn memory(&self) -> usize {
        self.store.usage().memory()
    }
}

#[derive(Clone)]
struct Expected {
    flags: u32,
    value: Vec<u8>,
    expires: Seconds,
}

/// With `lossless` everything fits, so a miss is an error. The policy changes among `policies`, and the
/// memory limit drops to as little as half.
pub fn compare_with_a_map(test: &mut TestStore, policies: &[&str], seed: u64, lossless: bool) {
    let memory = test.store.memory_limit();
    let mut random = fastrand::Rng::with_seed(seed);
    let (mut compressor, mut compressed) = (compress::Compressor::new(&test.store, 0, 1), 0);
    let mut hot = compress::HotItems::new(&test.store);
    let mut map: HashMap<Vec<u8>, Expected> = HashMap::new();
    for step in 0..20_000 {
        let number = random.usize(..3000) >> random.u32(..4);
        let key = format!("k{number:0width$}", width = number % 249).into_bytes();
        let len = if random.u8(..16) == 0 { random.usize(..40_000) } else { random.usize(..600) };
        // The values drift, so that dictionaries change. Half do not compress, so that a small cache has to evict.
        let mut value = compress::tests::text(step as u64 / 5000, step as u64, len);
        if number.is_multiple_of(2) {
            random.fill(&mut value);
        }
        if step % 100 == 0 {
            compressor.step(&test.store, test.now);
            hot.step(&test.store, test.now);
            compressed = compressed.max(test.store.usage().savings.items);
        }
        let (flags, ttl) = (random.u32(..2) * random.u32(..), random.u32(..2) * random.u32(..40));
        let expires = if ttl == 0 { Seconds::MAX } else { test.now + ttl };

        let expected = map.get(&key).filter(|item| item.expires > test.now).cloned();
        if step % 7 == 0 {
            test.step_writer();
        }
        let found = test.get(&key);
        if lossless || found.is_some() {
            assert_eq!(found, expected.clone().map(|item| (item.flags, item.value)), "step {step}");
        }
        let old = expected.filter(|_| found.is_some());
        let mode =
            [Mode::Set, Mode::Set, Mode::Add, Mode::Replace, Mode::Append, Mode::Prepend][random.usize(..6)];
        let new = match random.u32(..10_000) {
            0 => {
                test.request(|handle| handle.flush(0));
                map.clear();
                None
            }
            1..4 => {
                test.store
                    .change_policy(start(policies[random.usize(..policies.len())], test.store.shards()).1);
                continue;
            }
            4..8 => {
                test.store.set_memory_limit(random.usize(memory / 2..=memory)).unwrap();
                test.maintain();
                // Nothing is evicted until the backlog is compressed.
                while compressor.step(&test.store, test.now).is_zero() {}
                test.maintain();
                assert!(
                    test.memory() <= test.store.memory_limit() + test.store.memory_limit() / 100,
                    "step {step}"
                );
                continue;
            }
            8..100 => {
                test.store.check();
                test.now += 1;
                if random.bool() {
                    test.maintain();
                }
                continue;
            }
            100..800 => {
                assert_eq!(
                    test.request(|handle| handle.delete(test.store.key(&key), None, "delete")).is_ok(),
                    old.is_some()
                );
                None
            }
            800..1500 => {
                let expiry = Expiry::from_exptime(ttl.into(), test.now);
                assert_eq!(
                    test.request(|handle| handle.touch(test.store.key(&key), expiry)).is_some(),
                    old.is_some()
                );
                old.map(|old| Expected { expires, ..old })
            }
            _ => {
                let stored = test.put(&key, mode, flags, ttl, &value).is_ok();
                assert_eq!(stored, mode == Mode::Set || (mode == Mode::Add) == old.is_none(), "step {step}");
                assert!(test.get(&key).is_some() || !stored);
                match (mode, old) {
                    (_, old) if !stored => old,
                    (Mode::Append, Some(old)) => {
                        Some(Expected { value: [&old.value[..], &value].concat(), ..old })
                    }
                    (Mode::Prepend, Some(old)) => {
                        Some(Expected { value: [&value[..], &old.value].concat(), ..old })
                    }
                    _ => Some(Expected { flags, value, expires }),
                }
            }
        };
        map.remove(&key);
        map.extend(new.map(|new| (key, new)));
        assert!(test.memory() <= test.store.memory_limit() + test.store.memory_limit() / 20, "step {step}");
    }
    assert_eq!(test.store.usage().removals.evicted == 0, lossless);
    assert_eq!(compressed < 100, memory > 100 * MIB);
    test.store.check_policy();
}

#[test]
fn with_room_for_everything_it_is_a_map() {
    compare_with_a_map(
        &mut TestStore::new("lru", 256 * MIB, 3),
        &POLICIES.iter().map(|spec| spec.name).collect::<Vec<_>>(),
        1,
        true,
    );
}

#[test]
fn under_eviction_every_hit_is_the_last_value_written() {
    for (seed, spec) in (2..).zip(POLICIES) {
        compare_with_a_map(
            &mut TestStore::new(spec.name, MIB << (seed % 2), 1 + seed as usize % 2),
            &[spec.name, spec.name, "lru"],
            seed,
            false,
        );
    }
}

#[test]
fn expired_items_go_before_live_ones() {
    let mut test = TestStore::new("lru", 4 * MIB, 1);
    (0..10_000).for_each(|n| test.set(&format!("old{n}"), n % 2 * 5, 300));
    test.now += 5;
    (0..5000).for_each(|n| test.set(&format!("new{n}"), 0, 300));
    assert_eq!(test.store.usage().removals.evicted, 0);
    assert!(test.store.usage().removals.expired > 0);
    test.maintain();
    assert_eq!((test.store.usage().items, test.store.usage().removals.expired), (10_000, 5000));
}

#[test]
fn a_delayed_flush_takes_what_was_written_before_its_time() {
    let mut test = TestStore::new("lru", 4 * MIB, 2);
    test.request(|handle| handle.flush(2));
    test.set("before", 0, 1);
    assert!(test.get(b"before").is_some());
    test.now += 2;
    test.set("after", 0, 1);
    test.now += 2;
    assert_eq!((test.get(b"before").is_some(), test.get(b"after").is_some()), (false, true));
}

#[test]
fn memory_follows_a_change_of_item_size() {
    let test = TestStore::new("lru", 8 * MIB, 1);
    (0..200_000).for_each(|n| test.set(&format!("small{n}"), 0, 20));
    (0..200).for_each(|n| test.set(&format!("large{n}"), 0, 60_000));
    assert!(test.store.usage().items > 8 * MIB / 60_000 * 9 / 10);
}

#[test]
fn the_largest_item_fits_whatever_the_threads() {
    for (memory, item_size) in [(2, 1), (64, 1), (64, 32), (1024, 100)].map(|(m, i)| (m * MIB, i * MIB)) {
        let limits = Limits { memory, item_size, evict: true, cas: true, threads: 1 };
        assert!(
            [1, 4, 64].iter().all(|&threads| memory / Limits { threads, ..limits }.shards() >= 2 * item_size)
        );
    }
}

#[test]
fn nothing_is_evicted_or_refused_below_nine_tenths_of_the_limit() {
    for (shards, len) in [(8, 1_000_000), (8, 300_000), (3, 20_000), (8, 500)] {
        for evict in [true, false] {
            let limits = Limits { memory: 32 * MIB, item_size: MIB, evict, cas: true, threads: shards };
            let test = TestStore::with_limits("forecast", limits, shards);
            let mut number = 0;
            while test.memory() + len < limits.memory * 9 / 10 {
                (number..)
                    .take(1 + 20_000 / len)
                    .for_each(|number| test.set(&format!("key{number}"), 0, len));
                number += 1 + 20_000 / len;
            }
            assert_eq!(test.store.usage().items, number, "{shards} shards, {len} bytes");
        }
    }
}

#[test]
fn items_of_any_size_stay_about_as_long_as_in_one_lru_whatever_their_shard() {
    const MEMORY: usize = 64 * MIB;
    for policy in ["lru", "forecast"] {
        let (test, mut random) = (TestStore::new(policy, MEMORY, 16), fastrand::Rng::with_seed(1));
        let mut written = Vec::new();
        // Only large values, then a mix, and then only small ones.
        for large_one_in in [1, 300, u32::MAX] {
            let mut bytes = 0;
            while bytes < 3 * MEMORY {
                let len = if random.u32(..large_one_in) == 0 { 900_000 } else { 3000 };
                test.set(&format!("key{}", written.len()), 0, len);
                written.push(len);
                bytes += len;
                assert!(len < 900_000 || test.memory() < MEMORY + MEMORY / 100);
            }
            bytes = 0;
            let recent = (0..written.len()).rev().take_while(|&number| {
                bytes += written[number];
                bytes < MEMORY * 2 / 3
            });
            let is_cached = |&number: &usize| {
                test.request(|handle| handle.inspect(test.store.key(format!("key{number}").as_bytes())))
                    .is_some()
            };
            let (kept, lost): (Vec<_>, Vec<_>) = recent.partition(is_cached);
            assert!(
                lost.len() <= kept.len() / 200,
                "{policy}, 1 in {large_one_in}: {} of {}",
                lost.len(),
                kept.len()
            );
        }
    }
}

#[test]
fn an_upload_borrows_from_the_limit_and_gives_it_back() {
    let test = TestStore::new("lru", 8 * MIB, 2);
    let fill = |prefix| (0..10_000).for_each(|number| test.set(&format!("{prefix}{number}"), 0, 1000));
    fill("old");
    let loan = test.with_handle(|handle| handle.borrow_memory(3 * MIB)).unwrap();
    assert!(
        test.memory() <= 5 * MIB + MIB / 20
            && test.with_handle(|handle| handle.borrow_memory(2 * MIB)).is_none()
    );
    drop(loan);
    fill("new");
    assert!(test.memory() > 8 * MIB - MIB / 4);
}

#[test]
fn a_policy_that_asks_gets_the_hash_that_a_trace_gives_the_key() {
    use crate::policy::{Hit, Policy, Prefetch, Removal, Residents, Slot, Write};

    struct Recorder(std::sync::mpsc::Sender<u64>);
    impl Prefetch for Recorder {}
    impl Policy for Recorder {
        fn hit(&mut self, _: Slot, _: Hit, _: &dyn Residents) {}
        fn insert(&mut self, write: &Write, _: &dyn Residents) {
            self.0.send(write.stable_hash).unwrap();
        }
        fn overwrite(&mut self, slot: Slot, _: &Write, residents: &dyn Residents) {
            self.0.send(residents.stable_hash(slot)).unwrap();
        }
        fn victim(&mut self, _: &dyn Residents) -> Slot {
            0
        }
        fn remove(&mut self, _: Slot, _: Removal, _: &dyn Residents) {}
        fn uses_stable_hash(&self) -> bool {
            true
        }
        fn memory(&self) -> usize {
            0
        }
    }

    let (sender, hashes) = std::sync::mpsc::channel();
    let factory: Factory = Box::new(move |_| Box::new(Recorder(sender.clone())));
    let limits = Limits { memory: 4 * MIB, item_size: MIB, evict: true, cas: true, threads: 1 };
    let (store, maintenance) =
        Store::new(limits, 1, factory, Families::inline(RetentionRules::default()), Features::default());
    let test = TestStore { store, maintenance: maintenance.into(), ..TestStore::new("lru", 4 * MIB, 1) };
    (0..2).for_each(|_| test.set("user:7", 0, 10));
    assert_eq!(hashes.try_iter().collect::<Vec<_>>(), [xxhash_rust::xxh3::xxh3_64(b"user:7"); 2]);
}
