//! Requests that wait for the device.

use super::*;
use crate::store::flash::{IO_TIMEOUT, MAX_WRITE_WAIT};

#[test]
fn clients_that_do_not_read_their_values_from_flash_cost_no_cpu() {
    for (clients, keys, len) in [(1, 1000, 600), (30, 40, 200_000)] {
        let world = boot("-m 64 --flash-file flash:64m", 1);
        world.store_all(0..keys, noise(len));
        world.move_all_to_flash();
        assert_eq!(world.server.store.usage().flash_items, keys);
        let request = format!("get{}\r\n", (0..keys).map(|number| format!(" k{number}")).collect::<String>());
        let stalled: Vec<_> = (0..clients).map(|_| world.connect(16 << 10)).collect();
        stalled.iter().for_each(|pipe| _ = pipe.borrow_mut().write(request.as_bytes()));
        world.run_for(SECOND);
        world.worker_steps.set(0);
        world.run_for(10 * SECOND);
        assert!(world.worker_steps.get() == 0 && stalled.iter().any(|pipe| pipe.borrow().has_replies()));
    }
}

#[test]
fn a_pipeline_of_any_kind_of_read_overlaps_its_loads() {
    let world = boot("-m 64 --flash-file flash:64m", 1);
    world.store_all(100..150, noise(600));
    world.move_all_to_flash();
    world.request("extstore recache_rate 0\r\n");
    let each = |request: &dyn Fn(String) -> String| {
        (100..150).map(|number| request(format!("k{number}"))).collect::<String>()
    };
    let base64 = |key| base64::Engine::encode(&base64::prelude::BASE64_STANDARD, key);
    let pipelines = [
        (each(&|key| format!("get {key}\r\n")), 50),
        (format!("gat 0{}\r\n", each(&|key| format!(" {key}"))), 50),
        (each(&|key| format!("mg {key} f v\r\n")), 50),
        (each(&|key| format!("mg {} b v\r\n", base64(key))), 50),
        (format!("get k100\r\n{}", each(&|key| format!("mg {key} s\r\ntouch {key} 0\r\n"))), 1),
    ];
    let reads = || world.server.store.flash.as_ref().unwrap().counters.read_seconds.get_sample_count();
    for (requests, count) in pipelines {
        let (before, (_, took)) = (reads(), world.time(&requests));
        assert!(reads() - before == count && took < Duration::from_millis(3), "{took:?} for {requests}");
    }
}

#[test]
fn no_write_waits_over_the_limit_whatever_the_device_does() {
    let conditions = [
        Condition::FailingScans,
        Condition::FailingWrites(1.0),
        Condition::Slow(MAX_WRITE_WAIT * 9 / 10),
        Condition::Slow(3 * SECOND),
    ];
    for condition in conditions {
        let world = boot("-m 16 --policy lru --flash-file flash:32m", 2);
        world.request(
            &(0..60_000).map(|number| format!("set b{number} 0 0 1 noreply\r\nx\r\n")).collect::<String>(),
        );
        world.set_drive(condition);
        for _ in 0..6000 {
            let key = fastrand::usize(..2400);
            let (reply, took) = world.time(&set(&format!("k{key}"), &noise(15_000)(key)));
            assert!(
                reply == "STORED\r\n" && took < MAX_WRITE_WAIT + MAX_WRITE_WAIT / 50,
                "{condition:?}: {took:?}"
            );
        }
        assert!(world.count_hits(0..2400, noise(15_000)) > 500);
        assert_eq!(world.faults(Fault::Read) > 0, condition == Condition::FailingScans);
    }
}

#[test]
fn a_hung_read_is_a_miss_after_the_timeout_and_holds_up_no_other_client() {
    let world = boot("-m 16 --flash-file flash:64m", 1);
    world.store_all(0..10, noise(1000));
    world.move_all_to_flash();
    world.set_drive(Condition::Hung(elapsed() + 10 * SECOND));
    let (started, hung) = (elapsed(), world.start("get k0\r\n"));
    assert!(world.time(&format!("{}get small\r\n", set("small", "x"))).1 < SECOND / 100);
    let (reply, ended) = world.finish(hung);
    assert!(reply == "END\r\n" && (IO_TIMEOUT..IO_TIMEOUT + SECOND / 5).contains(&(ended - started)));
    assert!(world.time("get k1\r\n").1 < SECOND / 100 && world.faults(Fault::Timeout) == 1);
    world.run_for(10 * SECOND);
    assert_eq!(world.count_hits(0..10, noise(1000)), 8);
}

#[test]
fn a_restore_decompresses_the_values_on_flash_that_may_not_be_compressed() {
    for (flag, is_any_left) in [("--no-compress k1*", true), ("--compress off", false)] {
        let (world, value) = (boot("-m 8 --flash-file flash:128m", 2), words(8000));
        world.store_all(0..5000, value);
        world.move_all_to_flash();
        let (usage, mut machine) = (world.server.store.usage(), world.machine.clone());
        assert!(usage.flash_items == 5000 && usage.savings.items > 4000);
        machine.arguments += &format!(" {flag}");
        let world = machine.boot(Some(&world.save()));
        let (store, excluded) = (&world.server.store, world.server.config.uncompressed_keys().unwrap());
        let compressed = store.compressed_keys();
        assert!(compressed.iter().all(|key| !excluded.matches(key)) && compressed.is_empty() != is_any_left);
        assert_eq!(world.count_hits(0..5000, value), 5000);
    }
}

#[test]
fn a_write_that_others_beat_to_the_freed_memory_waits_no_longer() {
    let world = boot("-m 16 -t 2 --policy lru --compress off --flash-file flash:256m", 1);
    let value = noise(15_000)(0);
    world.store_all(0..1200, |_| value.clone());
    world.set_drive(Condition::Slow(SECOND / 5));
    let flood = |writer| {
        (0..20).map(|number| set(&format!("{writer}:{number}"), &value.repeat(20))).collect::<String>()
    };
    let floods: Vec<_> = (0..8).map(|writer| world.start(&flood(writer))).collect();
    while !floods.iter().all(|flood| flood.borrow().is_done()) {
        let (reply, took) = world.time(&set("small", "x"));
        assert!(reply == "STORED\r\n" && took < MAX_WRITE_WAIT + MAX_WRITE_WAIT / 50, "{took:?}");
    }
}

#[test]
fn what_a_start_has_no_time_to_decompress_follows_while_it_serves() {
    let (world, value) = (boot("-m 8 --flash-file flash:128m", 2), words(8000));
    world.store_all(0..2000, value);
    world.move_all_to_flash();
    let (mut machine, file) = (world.machine.clone(), world.save());
    machine.arguments += " --compress off";
    crate::time::simulated::set_scheduler(Some(Rc::new(|_| crate::time::simulated::advance(SECOND / 100))));
    let (started, world) = (elapsed(), machine.boot(Some(&file)));
    assert!(elapsed() - started < 6 * SECOND && world.server.store.compressed_keys().len() > 1000);
    world.store_all(0..1000, noise(100));
    world.run_for(SECOND);
    assert!(world.server.store.compressed_keys().is_empty());
    assert_eq!((world.count_hits(0..1000, noise(100)), world.count_hits(1000..2000, value)), (1000, 1000));
}
