//! `delete_matching` and `count_matching`.

use super::*;
use crate::store::VISITS;

/// The most items that any one step looks at, until the request is answered.
fn longest_step(world: &World, request: &str) -> usize {
    let (script, mut most) = (world.start(request), 0);
    while !script.borrow().is_done() {
        VISITS.set(0);
        world.step(Duration::MAX);
        most = most.max(VISITS.get());
    }
    most
}

#[test]
fn a_pattern_that_backtracks_is_matched_with_few_keys_in_a_step() {
    let world = boot("-m 64 --policy lru --compress off", 2);
    world.request(&(0..2000).map(|number| set(&format!("{number:a>250}"), "v")).collect::<String>());
    assert!((10..=128).contains(&longest_step(&world, "delete_matching b*\r\n")));
    assert_eq!(longest_step(&world, &format!("delete_matching *{}b\r\n", "a".repeat(200))), 1);
    assert!(longest_step(&world, "delete_matching *\r\n") < 64);
    assert_eq!(world.server.store.usage().items, 0);
}

#[test]
fn an_item_that_is_evicted_by_its_own_append_does_not_escape() {
    let world = boot("-m 8 --policy lru --compress off", 1);
    world.store_all(0..60_000, noise(100));
    world.run_for(SECOND);
    // It is among the next victims, and far from the end at which the cursor starts.
    let key = format!("k{}", world.server.store.usage().removals.evicted + 10);
    let deletion = world.start(&format!("delete_matching {key}\r\n"));
    // The cursor passes more slots than the append will free, so an item that is stored anew is behind it.
    VISITS.set(0);
    while VISITS.get() < 5000 {
        world.step(Duration::MAX);
    }
    assert_eq!(world.request(&format!("mg {key} u\r\n")), "HD\r\n");
    world.request(&format!("append {key} 0 0 200000\r\n{}\r\n", noise(200_000)(0)));
    assert!(world.server.store.scans.deleting().is_some());
    assert_eq!(world.finish(deletion).0, "OK\r\n");
    assert_eq!(world.request(&format!("mg {key}\r\n")), "EN\r\n");
}

#[test]
fn scans_take_turns_and_a_client_that_does_not_read_holds_up_none() {
    let world = boot("-m 64 --policy lru", 2);
    world.store_all(0..20_000, noise(100));
    let stalled = world.connect(1500);
    stalled.borrow_mut().write(format!("get{}\r\ndelete_matching none\r\n", " k1".repeat(100)).as_bytes());
    let requests = ["count_matching k1*\r\n", "delete_matching k1?\r\n", "count_matching k1*\r\n"];
    let scripts = requests.map(|request| {
        let script = world.start(request);
        world.run_for(Duration::from_micros(300));
        script
    });
    assert_eq!(
        scripts.map(|script| world.finish(script).0),
        ["COUNT 11111\r\n", "OK\r\n", "COUNT 11101\r\n"]
    );
}
