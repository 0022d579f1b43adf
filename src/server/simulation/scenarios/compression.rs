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
