//! Several writers, files and reclaimers at work at once.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::*;
use crate::store::flash::{FlashCounters, IO_TIMEOUT};

const LEN: usize = 15_000;

fn boot_with(files: &[&str]) -> Rc<World> {
    let files: String = files.iter().map(|file| format!(" --flash-file {file}")).collect();
    boot(&format!("-m 16 --policy lru --compress off{files}"), 2)
}

impl World {
    fn flash_counters(&self) -> &FlashCounters {
        &self.server.store.flash.as_ref().unwrap().counters
    }

    /// Returns how long it took.
    fn write(&self, numbers: Range<usize>) -> Duration {
        let started = elapsed();
        self.store_all(numbers, noise(LEN));
        elapsed() - started
    }

    fn holds_all(&self, numbers: Range<usize>) -> bool {
        self.count_hits(numbers.clone(), noise(LEN)) == numbers.len()
    }

    fn evictions_from_memory(&self) -> u64 {
        self.server.store.usage().removals.evicted - self.flash_counters().evicted_items.get()
    }

    /// Writes from `first` on, until a write to the first file has begun that takes `delay`. Returns the next number.
    fn delay_one_write(&self, first: usize, delay: Duration) -> usize {
        let drive = &self.machine.drives[0];
        self.run_for(SECOND / 10);
        drive.set(Condition::SlowOnce(delay));
        let is_begun = |&number: &usize| {
            self.write(number..number + 1);
            *drive.condition.lock() == Condition::Healthy
        };
        (first..).find(is_begun).unwrap() + 1
    }
}

#[test]
fn a_file_has_several_writes_in_flight() {
    for (memory, writes) in [(16, 2), (256, 4)] {
        let world = boot(&format!("-m {memory} --compress off --flash-file flash:512m"), 2);
        world.store_all(0..800, noise(LEN));
        world.set_drive(Condition::Slow(SECOND / 100));
        world.move_all_to_flash();
        assert_eq!(world.machine.drives[0].most_writes_in_flight.load(Relaxed), writes);
        assert!(world.server.store.usage().flash_items == 800 && world.holds_all(0..800));
    }
}

#[test]
fn a_hung_or_slow_file_does_not_hold_up_the_other() {
    for condition in [Condition::Hung(1000 * SECOND), Condition::Slow(SECOND / 3)] {
        let world = boot_with(&["a:128m", "b:128m"]);
        world.machine.drives[0].set(condition);
        let took = world.write(0..5000);
        assert!(took < 2 * SECOND, "{condition:?}: {took:?}");
        assert!(world.server.store.usage().removals.evicted == 0 && world.holds_all(0..5000));
    }
}

#[test]
fn a_full_file_is_reclaimed_while_the_other_is_faulty_and_both_once_it_recovers() {
    for condition in
        [Condition::Hung(30 * SECOND), Condition::Slow(SECOND / 3), Condition::FailingWrites(1.0)]
    {
        let world = boot_with(&["a:32m", "b:32m"]);
        let written_to_first = || world.machine.drives[0].written_bytes.load(Relaxed);
        let mut numbers = (0..).step_by(100);
        let mut write_for = |duration: Duration| {
            let end = elapsed() + duration;
            while elapsed() < end {
                let first = numbers.next().unwrap();
                world.write(first..first + 100);
                world.run_for(SECOND / 20);
            }
        };
        write_for(4 * SECOND);
        world.machine.drives[0].set(condition);
        write_for(3 * IO_TIMEOUT);
        let (evicted, written) = (world.evictions_from_memory(), world.flash_counters().written_bytes.get());
        write_for(3 * SECOND);
        assert!(world.flash_counters().written_bytes.get() - written > 48 << 20, "{condition:?}");
        assert_eq!(world.evictions_from_memory(), evicted, "{condition:?}");

        world.set_drive(Condition::Healthy);
        world.run_for(30 * SECOND);
        let written = written_to_first();
        write_for(4 * SECOND);
        assert!(written_to_first() - written > 24 << 20, "{condition:?}");
        assert!(world.count_hits(0..numbers.next().unwrap(), noise(LEN)) > 3000);
    }
}

#[test]
fn writing_goes_on_during_a_slow_read_of_the_reclaimer() {
    let world = boot_with(&["flash:32m"]);
    let drive = &world.machine.drives[0];
    // Every other record is dead, so each segment has to be read.
    world.write(0..2400);
    world.request(&(0..2400).step_by(2).map(|number| format!("delete k{number}\r\n")).collect::<String>());
    drive.set(Condition::SlowScans(10 * SECOND));
    let is_scanning = |&number: &usize| {
        world.write(number..number + 1);
        world.run_for(SECOND / 200);
        drive.scans_in_flight.load(Relaxed) > 0
    };
    let next = (2400..).find(is_scanning).unwrap() + 1;
    let written = drive.written_bytes.load(Relaxed);
    assert!(world.write(next..next + 25) < SECOND / 50);
    world.run_for(SECOND / 50);
    assert!(
        drive.written_bytes.load(Relaxed) - written > 10 * LEN && drive.scans_in_flight.load(Relaxed) == 1
    );
    assert_eq!(world.server.store.usage().removals.evicted, 0);
}

#[test]
fn a_segment_is_not_used_again_while_a_write_to_it_is_in_flight() {
    let world = boot_with(&["flash:16m"]);
    let (next, segments) = (world.delay_one_write(0, 20 * SECOND), 32);
    for first in (next..next + 6000).step_by(20) {
        world.write(first..first + 20);
        world.run_for(SECOND / 50);
    }
    assert!(world.flash_counters().opened_segments.get() > 3 * segments && elapsed() < 20 * SECOND);
    world.run_for(20 * SECOND);
    assert!(world.count_hits(0..next + 6000, noise(LEN)) > 1500);
    assert_eq!((world.faults(Fault::Checksum), world.flash_counters().lost_items.get()), (0, 0));
}

#[test]
fn a_failed_or_lost_write_hides_no_later_record_from_the_reclaimer() {
    for (fault, max_lost) in [(Condition::FailingWrites(1.0), 0), (Condition::Corrupting(1.0), 10)] {
        let world = boot_with(&["flash:32m"]);
        let drive = &world.machine.drives[0];
        world.request("extstore recache_rate 0\r\n");
        // A gap that held only zeros would pass for padding.
        let mut old_bytes = vec![0; 32 << 20];
        fastrand::fill(&mut old_bytes);
        *drive.bytes.0.lock() = old_bytes;
        let (next, ends) = (world.delay_one_write(0, SECOND / 4), elapsed() + SECOND / 4);
        world.write(next..1500);
        assert!(elapsed() < ends - SECOND / 20);
        world.run_for(ends - elapsed() - SECOND / 50);
        drive.set(fault);
        while drive.writes_in_flight.load(Relaxed) > 0 {
            world.step(ends + SECOND);
        }
        drive.set(Condition::Healthy);
        world.run_for(11 * SECOND);

        let is_kept = |number: &usize| number.is_multiple_of(4);
        let deletes =
            (0..1500).filter(|number| !is_kept(number)).map(|number| format!("delete k{number}\r\n"));
        world.request(&deletes.collect::<String>());
        let first_use = world.request("stats extstore\r\n").lines().next().unwrap().to_owned();
        while world.request("stats extstore\r\n").starts_with(&first_use) {
            for number in std::iter::repeat_with(|| fastrand::usize(2000..3900)).take(200) {
                world.write(number..number + 1);
            }
        }
        let lost = 1500 / 4 - world.count_hits(0..1500, noise(LEN));
        assert!(lost <= max_lost / 4 + max_lost.min(1), "{fault:?}: {lost}");
        assert_eq!(world.faults(Fault::Write), u64::from(max_lost == 0));
    }
}

#[test]
fn after_panics_in_writers_and_the_reclaimer_every_value_and_segment_is_in_use_again() {
    let world = boot_with(&["flash:32m"]);
    let overwrite = |count| {
        for number in std::iter::repeat_with(|| fastrand::usize(..2200)).take(count) {
            world.write(number..number + 1);
        }
    };
    let panics = |name| {
        let threads = world.server.health.threads();
        threads.iter().find(|thread| thread.name == name).unwrap().panics.load(Relaxed)
    };
    overwrite(6000);
    for (condition, name) in
        [(Condition::PanickingScans, "flash-reclaimer"), (Condition::Panicking, "flash-writer")]
    {
        world.set_drive(condition);
        while panics(name) < 3 {
            overwrite(20);
            world.run_for(SECOND / 10);
        }
        world.set_drive(Condition::Healthy);
        world.run_for(11 * SECOND);
    }
    let generations = || {
        let segments = &world.server.store.flash.as_ref().unwrap().segments.all;
        segments.iter().map(|segment| segment.generation()).collect::<Vec<_>>()
    };
    let (before, evicted) = (generations(), world.server.store.usage().removals.evicted);
    overwrite(15_000);
    assert!(generations().iter().zip(before).all(|(&now, before)| now == 0 || now != before));
    assert_eq!(world.server.store.usage().removals.evicted, evicted);
    world.server.store.check();
}

#[test]
fn a_stop_during_writes_keeps_every_value() {
    let world = boot_with(&["a:64m", "b:64m"]);
    world.set_drive(Condition::Slow(SECOND / 100));
    world.write(0..2000);
    assert!(world.machine.drives.iter().all(|drive| drive.writes_in_flight.load(Relaxed) > 0));
    let (mut machine, file) = (world.machine.clone(), world.save());
    machine.arguments = machine.arguments.replace("-m 16", "-m 32");
    assert!(machine.boot(Some(&file)).holds_all(0..2000));
}
