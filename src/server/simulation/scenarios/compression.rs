//! Writes that make their own room.

use super::*;
use crate::server::StatsSnapshot;
use crate::store::Event;

/// Writes no faster than the compressor works, until it has a dictionary.
fn train(world: &World, count: usize, value: impl Fn(usize) -> String + Copy) {
    for start in (0..count).step_by(count / 20) {
        world.store_all(start..start + count / 20, value);
        world.run_for(SECOND);
    }
    assert!(!world.server.store.compression.dictionaries.alive().is_empty());
}

#[test]
fn a_burst_of_large_writes_evicts_nothing() {
    let (world, value) = (boot("-m 16", 2), words(500_000));
    train(&world, 40, value);
    world.store_all(0..70, |number| value(number + 1));
    assert!(StatsSnapshot::take(&world.server).operations.get(Event::CompressedInline) > 10);
    assert_eq!(world.count_hits(0..70, |number| value(number + 1)), 70);
}

#[test]
fn several_compressors_share_the_work_and_their_threads_are_watched() {
    let world = Machine::new(1, "--no-insight -t 24 -m 16", 4).boot(None);
    let names: Vec<_> = world.server.health.threads().iter().map(|health| health.name.clone()).collect();
    assert_eq!(names, ["maintenance", "compressor", "compressor-1", "compressor-2"]);
    train(&world, 40_000, words(1000));
    assert_eq!(world.count_hits(0..40_000, words(1000)), 40_000);
    world.server.store.check();
}

#[test]
fn there_are_no_more_compressors_than_cores() {
    let world = boot("-m 16 --compress-cpu 64", 1);
    assert_eq!(world.server.health.threads().last().unwrap().name, "compressor-3");
}

#[test]
fn large_overwrites_from_more_clients_than_the_buffer_budget_holds_evict_nothing() {
    let (world, value) = (boot("-m 32 --buffer-limit 4", 4), words(400_000));
    train(&world, 120, value);
    let overwrite = |client| {
        let numbers = (client..120).step_by(24);
        world.start(&numbers.map(|number| set(&format!("k{number}"), &value(number + 1))).collect::<String>())
    };
    let scripts: Vec<_> = (0..24).map(overwrite).collect();
    scripts.into_iter().for_each(|script| assert_eq!(world.finish(script).0, "STORED\r\n".repeat(5)));
    assert_eq!(world.count_hits(0..120, |number| value(number + 1)), 120);
}

#[test]
fn a_restore_into_less_memory_compresses_with_flash_too_and_leaves_no_dictionary_if_it_may_not() {
    let world = boot("-m 32 --flash-file flash:64m", 1);
    world.store_all(0..18_000, words(1000));
    let (mut machine, file) = (world.machine.clone(), world.save());
    machine.arguments = machine.arguments.replace("-m 32", "-m 16");
    let world = machine.boot(Some(&file));
    assert_eq!(world.count_hits(0..18_000, words(1000)), 18_000);

    let file = world.save();
    machine.arguments = machine.arguments.replace("-m 16", "-m 12 --compress off");
    let world = machine.boot(Some(&file));
    world.request("flush_all\r\n");
    world.run_for(SECOND);
    assert!(world.server.store.compression.dictionaries.alive().is_empty());
}
