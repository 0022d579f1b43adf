//! Cases that need an exact setup. Times are simulated, so their limits are exact.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::drive::Condition;
use super::socket::Pipe;
use super::world::{Actor, Machine, World};
use crate::server::ConnectionEvent;
use crate::store::compress::tests::text;
use crate::store::flash::{Fault, IO_TIMEOUT, MAX_WRITE_WAIT};
use crate::time::simulated::{self, elapsed};

const SECOND: Duration = Duration::from_secs(1);

/// Sends some text, and reads the replies to it.
struct Script {
    pipe: Rc<RefCell<Pipe>>,
    unsent: Vec<u8>,
    sent: usize,
    replies: Vec<u8>,
    /// When the last byte was read.
    ended: Duration,
}

impl Script {
    fn is_done(&self) -> bool {
        self.replies.ends_with(b"MN\r\n")
    }
}

impl Actor for Script {
    fn due(&self) -> Duration {
        let pipe = self.pipe.borrow();
        assert!(self.is_done() || !pipe.is_closed, "the server has closed a connection that was in use");
        let can_move = pipe.has_replies() || (pipe.room() > 0 && self.sent < self.unsent.len());
        if can_move { Duration::ZERO } else { Duration::MAX }
    }

    fn step(&mut self, _: &World) {
        let mut pipe = self.pipe.borrow_mut();
        self.sent += pipe.write(&self.unsent[self.sent..]);
        pipe.read(usize::MAX, &mut self.replies);
        self.ended = elapsed();
        if self.is_done() {
            pipe.reset();
        }
    }
}

impl World {
    fn start(&self, requests: &str) -> Rc<RefCell<Script>> {
        let (pipe, unsent) = (self.connect(64 << 10), format!("{requests}mn\r\n").into_bytes());
        let script =
            Rc::new(RefCell::new(Script { pipe, unsent, sent: 0, replies: Vec::new(), ended: elapsed() }));
        self.add(Rc::clone(&script) as _);
        script
    }

    fn finish(&self, script: Rc<RefCell<Script>>) -> (String, Duration) {
        let deadline = elapsed() + 120 * SECOND;
        while !script.borrow().is_done() {
            assert!(elapsed() < deadline, "no reply");
            self.step(deadline);
        }
        self.remove(&(Rc::clone(&script) as _));
        let Script { replies, ended, .. } = &*script.borrow();
        (String::from_utf8_lossy(&replies[..replies.len() - 4]).into(), *ended)
    }

    /// Returns the replies.
    pub fn request(&self, requests: &str) -> String {
        self.finish(self.start(requests)).0
    }

    /// Also returns how long they took.
    fn time(&self, requests: &str) -> (String, Duration) {
        let (started, (replies, ended)) = (elapsed(), self.finish(self.start(requests)));
        (replies, ended - started)
    }

    fn store_all(&self, numbers: std::ops::Range<usize>, value: impl Fn(usize) -> String) {
        let requests: String =
            numbers.clone().map(|number| set(&format!("k{number}"), &value(number))).collect();
        assert_eq!(self.request(&requests), "STORED\r\n".repeat(numbers.len()));
    }

    /// Panics if any has another value.
    fn count_hits(&self, numbers: std::ops::Range<usize>, value: impl Fn(usize) -> String) -> usize {
        let is_hit = |&number: &usize| match self.request(&format!("mg k{number} v\r\n")) {
            miss if miss == "EN\r\n" => false,
            hit => {
                hit == format!("VA {}\r\n{}\r\n", value(number).len(), value(number))
                    || panic!("k{number} is wrong")
            }
        };
        numbers.filter(is_hit).count()
    }

    fn move_all_to_flash(&self) {
        self.request("extstore item_age 0\r\n");
        self.run_for(SECOND);
    }

    fn faults(&self, fault: Fault) -> u64 {
        self.server.store.flash.as_ref().unwrap().counters.faults(fault)
    }

    fn shed(&self) -> u64 {
        self.server.connections.events()[ConnectionEvent::Shed as usize]
    }
}

fn boot(arguments: &str, shards: usize) -> Rc<World> {
    Machine::new(1, &format!("--no-insight -t 1 {arguments}"), shards).boot(None)
}

fn set(key: &str, value: &str) -> String {
    format!("set {key} 0 0 {}\r\n{value}\r\n", value.len())
}

/// It does not compress.
fn noise(len: usize) -> impl Fn(usize) -> String + Copy {
    move |number| {
        let mut random = fastrand::Rng::with_seed(number as u64);
        (0..len).map(|_| random.alphanumeric()).collect()
    }
}

fn words(len: usize) -> impl Fn(usize) -> String + Copy {
    move |number| String::from_utf8(text(0, number as u64, len)).unwrap()
}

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
        assert_eq!(world.server.store.usage().upload_memory, 0);
    }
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
    let writer = world.server.health.threads().pop().unwrap();
    world.set_drive(Condition::Panicking);
    world.store_all(0..100, noise(1000));
    world.move_all_to_flash();
    assert!(writer.panics.load(Relaxed) > 0);
    assert_eq!(
        world.server.health.faults(),
        (false, "flash-writer has panicked, and is restarting\n".into())
    );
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

#[test]
fn uploads_that_hold_the_excess_get_no_small_request_closed() {
    let world = boot("-m 64 --buffer-limit 2", 1);
    let upload = |number| {
        let pipe = world.connect(1 << 20);
        pipe.borrow_mut().write(format!("set u{number} 0 0 1000000\r\n{}", "x".repeat(30_000)).as_bytes());
        pipe
    };
    let uploads: Vec<_> = (0..100).map(upload).collect();
    world.run_for(SECOND / 10);
    assert!(world.server.connections.budget.used() > 2_500_000);
    let (pipe, request, mut reply) = (world.connect(1 << 20), set("small", &"x".repeat(10_000)), Vec::new());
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
