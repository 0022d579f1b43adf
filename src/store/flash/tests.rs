use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use tempfile::TempDir;

use super::*;
use crate::policy::POLICIES;
use crate::store::shard::Demotion;
use crate::store::snapshot::{self, SaveOptions};
use crate::store::tests::{MIB, TestStore, compare_with_a_map};
use crate::store::{Client, Event, Expiry, Features, Limits, Mode, Put, StoreHandle, Totals, Value};

fn options(folder: &Path, files: &[(&str, usize)]) -> FlashOptions {
    let file = |&(name, size): &(&str, usize)| FlashFile { path: folder.join(name), size: size as u64 };
    FlashOptions { files: files.iter().map(file).collect(), is_buffered: true, ..FlashOptions::default() }
}

/// Without its tasks, as during a restore.
fn open(policy: &str, memory: usize, options: &FlashOptions) -> TestStore {
    let devices = open_all(&mut options.clone(), 20_000, &mut Default::default(), None).unwrap();
    with_devices(policy, memory, devices, options)
}

fn with_devices(policy: &str, memory: usize, devices: Vec<Device>, options: &FlashOptions) -> TestStore {
    let limits = Limits { memory, item_size: memory / 8, evict: true, cas: true, threads: 2 };
    let flash = Some(Flash::new(devices, options, memory, 20_000).unwrap());
    TestStore::with_features(policy, limits, 2, Features { flash, ..Features::default() })
}

impl TestStore {
    fn flash(&self) -> &Flash {
        self.store.flash.as_ref().unwrap()
    }

    fn writing(mut self) -> Self {
        let writer = FlashTasks::new(&self.store, self.store.flash.as_ref().unwrap(), self.now);
        self.writer = Some(writer.unwrap().into());
        self.maintain();
        self
    }

    fn write_noise(&self, number: u64, version: u64) {
        self.put(format!("key:{number}").as_bytes(), Mode::Set, 0, 0, &noise(number, version)).unwrap();
    }

    /// Panics if it has another value.
    fn has_noise(&self, number: u64, version: u64) -> bool {
        self.get(format!("key:{number}").as_bytes())
            .inspect(|(_, value)| assert!(*value == noise(number, version), "{number}"))
            .is_some()
    }

    fn save(self) -> Vec<u8> {
        let (mut file, options) =
            (Vec::new(), SaveOptions { flash: Some(self.flash().seal()), .."lru".into() });
        snapshot::save(&self.store, self.now, options, &mut file).unwrap();
        file
    }

    fn load(&self, file: &[u8]) -> anyhow::Result<u64> {
        Ok(snapshot::load(&self.store, self.now, "lru".into(), file)?.restored)
    }
}

fn start(policy: &str, memory: usize, flash_size: usize) -> (TestStore, TempDir) {
    let folder = TempDir::new().unwrap();
    (open(policy, memory, &options(folder.path(), &[("flash", flash_size)])).writing(), folder)
}

/// About 4 KB on average, and one in fifty is large.
fn noise(number: u64, version: u64) -> Vec<u8> {
    let mut bytes =
        vec![0; if number.is_multiple_of(50) { 30_000 } else { 600 + number as usize * 37 % 6000 }];
    fastrand::Rng::with_seed(number << 20 | version).fill(&mut bytes);
    bytes
}

#[test]
fn a_set_that_is_too_small_for_flash_does_not_wait_for_it_unless_such_sets_outrun_it() {
    let (test, _folder) = start("lru", 8 * MIB, 64 * MIB);
    let sets_until_blocked = |len: usize| {
        let is_stored = |&number: &usize| {
            let (key, put) = (format!("{len}:{number}"), Put::new(Mode::Set, 0, Expiry::NEVER));
            let key = test.store.key(key.as_bytes());
            test.with_handle(|handle| handle.put(key, put, Value::Inline(&vec![7; len]))).is_ok()
        };
        (0..100_000).take_while(is_stored).count()
    };
    assert!(sets_until_blocked(4000) < 2100);
    assert!((4000..10_000).contains(&sets_until_blocked(100)));
    assert_eq!(test.store.usage().removals.evicted, 0);
}

#[test]
fn with_room_on_flash_it_is_a_map() {
    let (mut test, _folder) = start("forecast", 3 * MIB, 16 * MIB);
    test.flash().tunables.set("item_size", "100");
    compare_with_a_map(&mut test, &["forecast", "lru", "s3-fifo"], 1, true);
    assert!(test.with_handle(|handle| Totals::of([handle.counters].into_iter()).get(Event::FlashHit)) > 500);
    assert_eq!(test.flash().segments.live_bytes(), 0);
}

#[test]
fn with_a_full_flash_every_hit_is_the_last_value_written() {
    for (seed, spec) in (2..).zip(POLICIES.iter().step_by(4)) {
        let (mut test, _folder) = start(spec.name, 2 * MIB, MIB);
        compare_with_a_map(&mut test, &[spec.name, "lru"], seed, false);
        let counters = &test.flash().counters;
        assert_eq!(Fault::ALL.map(|fault| counters.faults(fault)), [0; 4]);
        assert!(counters.opened_segments.get() > test.flash().segments.all.len() as u64);
    }
}

#[test]
fn every_policy_fills_the_flash_before_it_evicts_and_keeps_it_mostly_full() {
    for spec in POLICIES {
        let (test, _folder) = start(spec.name, 8 * MIB, 16 * MIB);
        (0..3600).for_each(|number| test.write_noise(number, 0));
        assert!((0..3600).all(|number| test.has_noise(number, 0)), "{}", spec.name);
        (3600..12_000).for_each(|number| test.write_noise(number, 0));
        assert!(test.flash().segments.live_bytes() > 11 << 20 && test.has_noise(11_999, 0), "{}", spec.name);
    }
}

#[test]
fn random_overwrites_evict_nothing_from_a_flash_that_is_three_quarters_full() {
    let ((test, _folder), mut random) = (start("forecast", 8 * MIB, 32 * MIB), fastrand::Rng::with_seed(1));
    let mut versions = vec![0; 7500];
    (0..7500).for_each(|number| test.write_noise(number, 0));
    for version in 1..25_000 {
        let number = random.u64(..7500);
        test.write_noise(number, version);
        versions[number as usize] = version;
    }
    assert!(test.flash().counters.compacted_segments.get() > 100);
    assert!((0..).zip(versions).all(|(number, version)| test.has_noise(number, version)));
}

#[test]
fn sessions_stay_as_long_as_in_lru_while_a_scan_is_refused() {
    let ((test, _folder), mut random) = (start("forecast", 4 * MIB, 32 * MIB), fastrand::Rng::with_seed(1));
    let session = |step: u64| format!("session:{step}").into_bytes();
    for step in 0..60_000 {
        let number = if random.bool() { random.u64(..3000) } else { 3000 + step };
        if !test.has_noise(number, 0) {
            test.write_noise(number, 0);
        }
        if step % 20 == 0 {
            test.put(&session(step), Mode::Set, 0, 0, &noise(step + 1, 1)).unwrap();
            // About 24 MiB of other keys have been used since.
            assert!(
                step < 6000
                    || test.request(|handle| handle.inspect(test.store.key(&session(step - 6000)))).is_some(),
                "{step}"
            );
        }
    }
    assert!(test.flash().counters.rejected_items.get() > 5000);
}

#[test]
fn values_that_are_never_read_are_written_about_once_whatever_their_size() {
    for (policy, len) in [("forecast", 4000), ("forecast", 16_001), ("forecast", 180_000), ("lru", 300_000)] {
        let ((test, _folder), mut value) = (start(policy, 4 * MIB, 16 * MIB), vec![0; len]);
        for number in 0..160 * MIB / len {
            fastrand::Rng::with_seed(number as u64).fill(&mut value);
            test.put(format!("key:{number}").as_bytes(), Mode::Set, 0, 0, &value).unwrap();
        }
        let written = test.flash().counters.written_bytes.get() >> 20;
        assert!(written < 220, "{policy}, {len} bytes: {written} MiB");
    }
}

#[test]
fn a_compaction_waits_for_the_write_limit() {
    let (folder, mut random) = (TempDir::new().unwrap(), fastrand::Rng::with_seed(1));
    let options =
        FlashOptions { write_limit: Some(96 << 20), ..options(folder.path(), &[("flash", 8 * MIB)]) };
    let mut test = open("lru", 2 * MIB, &options).writing();
    (0..1200).for_each(|number| test.write_noise(number, 0));
    for _ in 0..20_000 {
        test.write_noise(random.u64(..1200), 0);
        test.now += 1;
    }
    let counters = &test.flash().counters;
    assert_eq!((counters.rewritten_items.get().min(100), counters.evicted_items.get()), (100, 0));
}

#[test]
fn a_write_during_a_demotion_wins() {
    let (test, _folder) = start("lru", 4 * MIB, 4 * MIB);
    test.write_noise(1, 0);
    let key = test.store.key(b"key:1");
    let shard = || test.store.shards.lock(test.store.shard_of(key.hash));
    let Some(Demotion::Write(outgoing)) = shard().next_demotion(0, None) else { panic!() };
    test.write_noise(1, 1);
    let extent = Extent { address: 4096, key_len: 5, value_len: noise(1, 0).len() as u32 };
    shard().finish_demotion(key, &outgoing.value, Some((extent, &outgoing.value)));
    assert!(test.has_noise(1, 1) && test.store.usage().flash_items == 0);
}

#[test]
fn damage_costs_hits_only_and_its_segments_are_used_again() {
    let ((test, folder), mut random) = (start("lru", 2 * MIB, 8 * MIB), fastrand::Rng::with_seed(1));
    let (path, keys) = (folder.path().join("flash"), 0..1200);
    let file = File::options().write(true).open(&path).unwrap();
    keys.clone().for_each(|number| test.write_noise(number, 0));
    let old = std::fs::read(&path).unwrap();
    let damages: [&mut dyn FnMut(); 4] = [
        &mut || (0..300).for_each(|_| file.write_all_at(b"\xff\x01", random.u64(4096..8 << 20)).unwrap()),
        &mut || file.write_all_at(&old, 0).unwrap(),
        &mut || file.set_len(MIB as u64).unwrap(),
        &mut || file.write_all_at(&vec![0; 8 * MIB], 0).unwrap(),
    ];
    for (version, damage) in (1..).zip(damages) {
        (0..3).flat_map(|_| keys.clone()).for_each(|number| test.write_noise(number, version));
        assert!(keys.clone().all(|number| test.has_noise(number, version)));
        damage();
        assert!(keys.clone().step_by(2).filter(|&number| test.has_noise(number, version)).count() < 580);
        // The other half is met by the reclaimer.
        (0..6).flat_map(|_| keys.clone().step_by(2)).for_each(|number| test.write_noise(number, version));
        assert!(keys.clone().filter(|&number| test.has_noise(number, version)).count() >= 600);
        test.store.check();
    }
}

#[test]
fn the_write_limit_holds_and_spares_what_is_on_flash() {
    let folder = TempDir::new().unwrap();
    let options =
        FlashOptions { write_limit: Some(32 << 20), ..options(folder.path(), &[("flash", 64 * MIB)]) };
    let mut test = open("forecast", 2 * MIB, &options).writing();
    for hour in 0..24 {
        (1000 * hour..1000 * (hour + 1)).for_each(|number| test.write_noise(number, 0));
        test.now += 3600;
        test.maintain();
    }
    assert!((28 << 20..=33 << 20).contains(&test.flash().counters.written_bytes.get()));
    assert!(
        test.has_noise(1, 0) && test.has_noise(23_999, 0) && test.flash().counters.evicted_items.get() == 0
    );
}

#[test]
fn a_restart_keeps_the_files_that_are_as_it_left_them() {
    let folder = TempDir::new().unwrap();
    let reopen = |files: &[(&str, usize)]| open("lru", 2 * MIB, &options(folder.path(), files));
    let test = reopen(&[("a", 4 * MIB), ("b", 4 * MIB)]).writing();
    (0..1500).for_each(|number| test.write_noise(number, 0));
    let first = test.save();

    let test = reopen(&[("c", 8 * MIB), ("b", 16 * MIB), ("a", 4 * MIB)]);
    assert_eq!(test.load(&first).unwrap(), 1500);
    let test = test.writing();
    (1500..3000).for_each(|number| test.write_noise(number, 0));
    assert!((0..3000).all(|number| test.has_noise(number, 0)));
    let second = test.save();

    let test = reopen(&[("a", 4 * MIB), ("c", 8 * MIB)]);
    assert!(format!("{:#}", test.load(&first).unwrap_err()).contains("have been used since"));
    let restored = test.load(&second).unwrap();
    assert!((1000..2500).contains(&restored));
    // Without a writer, an item that a read brings back to memory could evict another.
    let test = test.writing();
    assert_eq!((0..3000).filter(|&number| test.has_noise(number, 0)).count() as u64, restored);
    drop(test);
    assert!(reopen(&[("a", 4 * MIB)]).load(&second).is_err());
    assert!((100..500).contains(&TestStore::new("lru", 2 * MIB, 1).load(&second).unwrap()));
}

#[test]
fn a_restart_with_less_memory_keeps_what_is_on_flash() {
    let folder = TempDir::new().unwrap();
    let options = options(folder.path(), &[("flash", 32 * MIB)]);
    let test = open("lru", 8 * MIB, &options).writing();
    (0..5000).for_each(|number| test.write_noise(number, 0));
    let (on_flash, file) = (test.store.usage().flash_items, test.save());
    let test = open("lru", 4 * MIB, &options);
    assert!(
        test.load(&file).unwrap() < 5000
            && test.store.usage().flash_items == on_flash
            && test.has_noise(4999, 0)
    );
}

#[test]
fn a_version_1_file_opens_with_its_version_4_snapshot() {
    let folder = TempDir::new().unwrap();
    // It is cut off after its last record.
    std::fs::write(folder.path().join("flash"), include_bytes!("../../../tests/files/version-1.flash"))
        .unwrap();
    let test = open("lru", 8 * MIB, &options(folder.path(), &[("flash", MIB)]));
    assert_eq!(test.load(include_bytes!("../../../tests/files/version-4.snapshot")).unwrap(), 4);
    assert_eq!((test.store.usage().flash_items, test.store.usage().savings.items), (3, 1));
    let next = |state: &u32| Some(state.wrapping_mul(1_664_525).wrapping_add(1_013_904_223));
    let random =
        |len| std::iter::successors(Some(1), next).map(|state| (state >> 24) as u8).take(len).collect();
    assert_eq!(test.get(b"small"), Some((0, b"hello".into())));
    assert_eq!(test.get(b"compressed"), Some((7, b"0123456789".repeat(1700))));
    assert_eq!(test.get(b"plain"), Some((0, random(600))));
    assert_eq!(test.get(b"large"), Some((0, random(16_001))));
}

/// A file that io_uring finds to be another one.
struct Unreliable(File, File);

impl storage::Storage for Unreliable {
    fn read_at(&self, buffers: &mut [std::io::IoSliceMut], offset: u64) -> std::io::Result<usize> {
        storage::Storage::read_at(&self.0, buffers, offset)
    }

    fn write_at(&self, buffers: &[std::io::IoSlice], offset: u64) -> std::io::Result<usize> {
        storage::Storage::write_at(&self.0, buffers, offset)
    }

    fn sync(&self) -> std::io::Result<()> {
        Ok(())
    }

    fn fd(&self) -> Option<std::os::fd::BorrowedFd<'_>> {
        storage::Storage::fd(&self.1)
    }
}

#[test]
fn a_read_that_io_uring_cuts_short_or_fails_is_tried_again() {
    use reader::{IoEngine, SystemEngine, ThreadPool};

    // The first is empty, and the second cannot be read.
    for in_its_place in [tempfile::tempfile().unwrap(), File::open("/").unwrap()] {
        let (storage, options) = (
            Unreliable(tempfile::tempfile().unwrap(), in_its_place),
            options(Path::new(""), &[("", 32 * MIB)]),
        );
        let device = Device::new(Arc::new(storage), "flash".into()).unwrap();
        let test = with_devices("lru", 4 * MIB, vec![device], &options).writing();
        (0..2000).for_each(|number| test.write_noise(number, 0));
        let (mut client, counters) = (Client::default(), Default::default());
        let mut handle = StoreHandle::new(&test.store, &counters, &mut client, test.now);
        assert!(handle.get(test.store.key(b"key:1"), None).is_err());
        drop(handle);
        let (ticket, key) = client.loads.take_wanted().remove(0);

        let mut engine =
            SystemEngine::new(ThreadPool::for_each_file(&options), std::task::Waker::noop().clone());
        engine.try_io_uring(|_| Ok(()));
        engine.start(0, Read::new(test.store.flash.as_ref().unwrap(), ticket, key));
        let (_, value) = std::iter::repeat_with(|| engine.poll()).flatten().next().unwrap();
        assert!(value.is_some());
    }
}
