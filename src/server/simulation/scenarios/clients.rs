//! Clients that are slow, stall, or send huge values.

use super::*;
use crate::memory::LOCKS_TAKEN;

#[test]
fn an_append_to_a_huge_value_lets_other_requests_through() {
    for arguments in ["--compress off", "", "--flash-file flash:512m"] {
        let (world, value) = (boot(&format!("-m 80 -I 20m {arguments}"), 1), words(10 << 20));
        world.store_all(0..6, value);
        world.request(&format!("extstore item_age 0\r\n{}", set("small", "x")));
        world.run_for(2 * SECOND);
        let usage = world.server.store.usage();
        assert_eq!(
            (usage.savings.items > 0, usage.flash_items > 0),
            (!arguments.contains("off"), arguments.contains("flash"))
        );
        for (key, mode) in [(0, "append"), (1, "prepend")] {
            let (joining, mut served) = (world.start(&format!("{mode} k{key} 0 0 1\r\n!\r\n")), 0);
            while !joining.borrow().is_done() {
                served += usize::from(world.request("get small\r\n").starts_with("VALUE"));
            }
            assert!(served > 5 && world.finish(joining).0 == "STORED\r\n", "{served}");
        }
        assert_eq!(world.count_hits(0..2, |key| [value(0) + "!", format!("!{}", value(1))][key].clone()), 2);
        world.run_for(SECOND);
        assert!(
            world.server.connections.budget.used() == 0 && world.server.store.usage().memory() <= 80 << 20
        );
    }
}

#[test]
fn sets_and_deletes_seldom_take_the_lock_of_the_page_pool() {
    let world = boot("-m 64 -I 2m --policy lru --compress off", 1);
    let locks_for = |requests: &str| {
        LOCKS_TAKEN.set(0);
        world.request(requests);
        LOCKS_TAKEN.get()
    };
    let large = set("large", &"x".repeat(1 << 20));
    // Its 256 pages are taken as they arrive, and the old value's are freed.
    let locks = locks_for(&large.repeat(20)) / 20;
    assert!(locks <= 8, "{locks}");
    let each = |request: &dyn Fn(String) -> String| {
        (0..20_000).map(|number| request(format!("k{number}"))).collect::<String>()
    };
    // These fill 5,000 pages, and then free them.
    let locks = [each(&|key| set(&key, &"x".repeat(1000))), each(&|key| format!("delete {key}\r\n"))]
        .map(|requests| locks_for(&requests));
    assert!(locks[0] < 300 && locks[1] < 150, "{locks:?}");
}

#[test]
fn appends_that_race_for_a_huge_value_all_arrive() {
    let (world, value) = (boot("-m 256 -I 8m", 1), noise(3 << 20));
    world.store_all(0..1, value);
    let scripts: Vec<_> = (0..6).map(|_| world.start(&"append k0 0 0 1\r\n!\r\n".repeat(3))).collect();
    scripts.into_iter().for_each(|script| assert_eq!(world.finish(script).0, "STORED\r\n".repeat(3)));
    assert_eq!(world.count_hits(0..1, |key| value(key) + &"!".repeat(18)), 1);
}

#[test]
fn uploads_that_hold_the_excess_get_no_small_request_closed() {
    let world = boot("-m 64 --buffer-limit 2", 1);
    let upload = |number| {
        let pipe = world.connect(32 << 10);
        pipe.borrow_mut().write(format!("set u{number} 0 0 1000000\r\n{}", "x".repeat(30_000)).as_bytes());
        pipe
    };
    let uploads: Vec<_> = (0..100).map(upload).collect();
    world.run_for(SECOND / 10);
    assert!(world.server.connections.budget.used() > 2_500_000);
    let (pipe, request, mut reply) = (world.connect(32 << 10), set("small", &"x".repeat(10_000)), Vec::new());
    world.worker_steps.set(0);
    for part in request.as_bytes().chunks(request.len() - 100) {
        pipe.borrow_mut().write(part);
        world.run_for(2 * SECOND);
    }
    pipe.borrow_mut().read(usize::MAX, &mut reply);
    assert_eq!((&reply[..], world.shed(), world.worker_steps.get()), (&b"STORED\r\n"[..], 0, 2));
    world.run_for(7 * SECOND);
    assert!(world.shed() == 100 && uploads.iter().all(|pipe| !pipe.borrow().is_closed));
    assert_eq!(world.server.connections.budget.used(), 0);
}

#[test]
fn values_that_arrive_in_two_parts_stay_within_the_budget_and_are_all_stored() {
    for (len, first_part) in [(10_000, 4000), (10_000, 9000), (20_000, 100), (20_000, 15_000)] {
        let (world, value) = (boot("-m 64 --compress off --buffer-limit 2", 1), noise(len));
        let request = |number| format!("mn\r\n{}mn\r\n", set(&format!("k{number}"), &value(number)));
        let pipes: Vec<_> = (0..1000).map(|number| (world.connect(64 << 10), request(number))).collect();
        pipes
            .iter()
            .for_each(|(pipe, request)| _ = pipe.borrow_mut().write(&request.as_bytes()[..first_part]));
        world.run_for(SECOND);
        let (budget, unread) = (
            &world.server.connections.budget,
            pipes.iter().filter(|(pipe, _)| pipe.borrow().room() < 64 << 10),
        );
        assert!(budget.is_crowded() && budget.used() < 2 << 20 && unread.count() > 500, "{}", budget.used());
        pipes
            .iter()
            .for_each(|(pipe, request)| _ = pipe.borrow_mut().write(&request.as_bytes()[first_part..]));
        world.run_for(SECOND);
        for (pipe, _) in &pipes {
            let mut replies = Vec::new();
            pipe.borrow_mut().read(usize::MAX, &mut replies);
            assert_eq!(String::from_utf8_lossy(&replies), "MN\r\nSTORED\r\nMN\r\n", "{len}, {first_part}");
        }
        assert_eq!((world.count_hits(0..1000, value), world.shed(), budget.used()), (1000, 0, 0));
    }
}

#[test]
fn no_client_is_closed_for_a_small_part_that_cannot_stay_in_its_socket() {
    let world = boot("-m 64 --buffer-limit 2", 1);
    let pipes: Vec<_> = (0..1000).map(|_| world.connect(8 << 10)).collect();
    let start = format!("set key 0 0 10000\r\n{}", "x".repeat(4000));
    pipes.iter().for_each(|pipe| _ = pipe.borrow_mut().write(start.as_bytes()));
    world.run_for(SECOND);
    assert!(world.server.connections.budget.is_crowded());
    assert!(pipes.iter().all(|pipe| !pipe.borrow().is_closed));
}

#[test]
fn every_kind_of_write_repays_its_overdraft() {
    let world = boot("-m 8 -t 2 --policy lru --compress off", 4);
    world.store_all(0..100, noise(100_000));
    let writes: [fn(usize) -> String; 4] = [
        |number| format!("mg a{number} N0 q\r\n"),
        |number| format!("md a{number} I E{} q\r\n", 1u64 << 50),
        |number| format!("ma b{number} N0 q\r\n"),
        |number| format!("ms c{number} 1 MA N0 q\r\nx\r\n"),
    ];
    for write in writes {
        world.request(&(0..40_000).map(write).collect::<String>());
        assert!(world.server.store.usage().memory() <= 8 << 20);
    }
}

#[test]
fn stalled_readers_and_writers_delay_no_small_request_and_a_large_one_only_briefly() {
    for len in [10_000, 1_000_000] {
        let (world, value) = (boot("-m 64 -t 2 --compress off", 4), "v".repeat(len));
        world.store_all(0..5000, |_| "v".repeat(15_000));
        for number in 0..200 {
            assert!(world.time(&set(&number.to_string(), &value)).1 < 10 * SECOND);
            let upload = format!("set u{number} 0 0 1000000\r\n{}", "u".repeat(999_999));
            world
                .connect(4096)
                .borrow_mut()
                .write(format!("get{}\r\n", format!(" {number}").repeat(500)).as_bytes());
            world.connect(1 << 20).borrow_mut().write(upload.as_bytes());
            let (reply, took) = world.time(&format!("{}mg probe v\r\n", set("probe", "x")));
            assert!(reply == "STORED\r\nVA 1\r\nx\r\n" && took < SECOND / 50, "{took:?}");
            let budget = &world.server.connections.budget;
            assert!(budget.used() < budget.limit / 4 * 5, "{}", budget.used());
        }
        let (reply, took) = world.time(&set("healthy", &"u".repeat(1_000_000)));
        assert!(reply == "STORED\r\n" && took < 2 * SECOND, "{took:?}");
    }
}

#[test]
fn slow_writers_are_all_stored_and_a_quick_one_does_not_wait_for_them() {
    let (world, value) = (boot("-m 64 -t 4 --compress off", 8), "v".repeat(900_000));
    world.store_all(0..6000, |_| "v".repeat(15_000));
    let writers: Vec<_> = (0..150)
        .map(|number| (world.connect(1 << 20), set(&number.to_string(), &value[..100_000])))
        .collect();
    for part in 0..11 {
        for (pipe, request) in &writers {
            pipe.borrow_mut().write(request.as_bytes().chunks(10_000).nth(part).unwrap());
        }
        let (reply, took) = world.time(&set("quick", &value));
        assert!(reply == "STORED\r\n" && took < SECOND / 10, "{took:?}");
        // Each pause is far within what an upload is allowed, and all together are beyond it.
        world.run_for(SECOND / 5);
    }
    let mut replies = Vec::new();
    writers.iter().for_each(|(pipe, _)| _ = pipe.borrow_mut().read(usize::MAX, &mut replies));
    assert!(replies == b"STORED\r\n".repeat(150));
}

#[test]
fn a_slow_reader_is_not_idle() {
    let (world, value) = (boot("-m 64 -I 3m -o idle_timeout=1", 1), "v".repeat(2_000_000));
    world.request(&set("large", &value));
    let (pipe, mut reply) = (world.connect(50_000), Vec::new());
    pipe.borrow_mut().write(b"mg large v\r\n");
    for _ in 0..41 {
        world.run_for(SECOND / 5);
        pipe.borrow_mut().read(usize::MAX, &mut reply);
    }
    assert!(reply == format!("VA 2000000\r\n{value}\r\n").as_bytes() && !pipe.borrow().is_closed);
    world.run_for(3 * SECOND);
    assert!(pipe.borrow().is_closed);
}

#[test]
fn an_append_to_a_huge_value_in_a_full_cache_evicts_only_for_its_growth() {
    for arguments in ["--compress off", "-M"] {
        let (world, value) = (boot(&format!("-m 64 -I 8m --policy lru {arguments}"), 1), "v".repeat(6 << 20));
        world.store_all(0..1, |_| value.clone());
        world.store_all(1..3750, |_| "v".repeat(15_000));
        let (append, watcher, mut log) =
            (world.start("append k0 0 0 1\r\n!\r\n"), world.connect(1 << 20), Vec::new());
        while !append.borrow().is_done() {
            assert_eq!(world.request(&set("small", "x")), "STORED\r\n");
        }
        watcher.borrow_mut().write(b"watch fetchers\r\n");
        world.run_for(SECOND);
        assert_eq!(world.request("prepend k0 0 0 1\r\n!\r\n"), "STORED\r\n");
        world.run_for(SECOND);
        watcher.borrow_mut().read(usize::MAX, &mut log);
        assert_eq!(String::from_utf8(log).unwrap().matches("key=k0").count(), 1);
        assert_eq!(world.count_hits(0..1, |_| format!("!{value}!")), 1);
        let usage = world.server.store.usage();
        assert!(usage.removals.evicted == 0 && usage.memory() > 59 << 20, "{}", usage.memory());
    }
}

#[test]
fn a_client_that_does_not_read_holds_no_copy_of_a_huge_value() {
    let world = boot("-m 64 -I 8m", 1);
    world.store_all(0..2, |number| "v".repeat([6 << 20, 20_000][number]));
    world.connect(4096).borrow_mut().write(b"get k1\r\nappend k0 0 0 1\r\n!\r\n");
    world.run_for(SECOND);
    assert!(world.server.connections.budget.used() < 100_000);
}
