//! Panics, stuck threads and backlogs.

use std::sync::atomic::Ordering::Relaxed;

use super::*;
use crate::time::simulated;

#[test]
fn a_panic_under_a_lock_empties_that_shard_alone() {
    let world = Machine::new(1, "--no-insight -t 2 -m 64 --flash-file flash:64m", 4).boot(None);
    world.store_all(0..1000, noise(1000));
    world.move_all_to_flash();
    world.server.store.panic_under_lock();
    assert!((700..800).contains(&world.count_hits(0..1000, noise(1000))));
    assert_eq!(world.server.store.shard_resets(), 1);
    world.store_all(0..1000, noise(900));
    assert_eq!(world.count_hits(0..1000, noise(900)), 1000);
    world.server.store.check();
    world.server.store.check_policy();
}

#[test]
fn a_task_that_panics_is_reported_and_restarts() {
    let world = boot("-m 16 --flash-file flash:64m", 1);
    world.set_drive(Condition::Panicking);
    world.store_all(0..100, noise(1000));
    world.move_all_to_flash();
    let (threads, (is_vital, report)) = (world.server.health.threads(), world.server.health.faults());
    let writer = threads.iter().find(|thread| thread.panics.load(Relaxed) > 0).unwrap();
    assert!(!is_vital && writer.name.starts_with("flash-writer"));
    assert!(report.contains(&format!("{} has panicked, and is restarting\n", writer.name)), "{report}");
    world.set_drive(Condition::Healthy);
    world.run_for(2 * SECOND);
    world.store_all(100..30_000, noise(1000));
    assert_eq!(world.server.health.faults(), (false, String::new()));
    assert_eq!(world.count_hits(0..200, noise(1000)), 200);
    assert_eq!(world.server.store.usage().removals.evicted, 0);
}

#[test]
fn a_vital_thread_that_is_stuck_makes_the_server_unhealthy() {
    let world = boot("-m 16", 1);
    let (health, maintenance) = (&world.server.health, &world.server.health.threads()[0]);
    maintenance.watch(|| {
        simulated::advance(9 * SECOND);
        assert_eq!(health.faults(), (false, String::new()));
        simulated::advance(3 * SECOND);
        assert_eq!(health.faults(), (true, "maintenance is stuck\n".into()));
    });
    assert_eq!(health.faults(), (false, String::new()));
}

#[test]
fn mass_expiry_in_thousands_of_shards_delays_no_other_duty() {
    let world = Machine::new(1, "--no-insight -t 2 -m 4096 --policy lru --compress off", 4096).boot(None);
    let (store, count) = (&world.server.store, 600_000);
    store.fill_for_test(count, 2);
    world.run_for(SECOND);
    while store.clock.now() < 2 {
        world.run_for(SECOND / 100);
    }
    world.run_for(SECOND / 10);
    store.set_memory_limit(3 << 30).unwrap();
    world.run_for(SECOND / 8);
    let left = store.usage().items;
    assert!(store.budget_total() <= 3 << 30 && (count / 2..count).contains(&left), "{left}");
    world.run_for(3 * SECOND);
    assert_eq!(store.usage().items, 0);
}
