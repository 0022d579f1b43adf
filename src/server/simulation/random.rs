//! Random traffic on a random server, while things go wrong.
//!
//! `SIMULATION_SEED` replays one seed. `SIMULATION_SECONDS` tries new ones for that long.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::client::{Client, History, check_shed};
use super::deleter::Deleter;
use super::drive::Condition;
use super::socket::Pipe;
use super::traffic::{CLIENTS, Traffic};
use super::upgrade::Upgraded;
use super::wire::Dialect;
use super::world::{Machine, World};
use crate::config::Config;
use crate::server::{ConnectionEvent, StatsSnapshot};
use crate::store::Event;
use crate::store::flash::{Fault, Segment};
use crate::time::simulated::{self, elapsed};

const EVENTS: usize = 40;

/// Small items that never move to flash. They make a step that scans all items stand out.
const BALLAST: usize = 45_000;

struct Run {
    world: Rc<World>,
    clients: Vec<Rc<RefCell<Client>>>,
    deleter: Rc<RefCell<Deleter>>,
    history: Rc<RefCell<History>>,
    /// Connections that never read, and never finish a request.
    stalled: Vec<Rc<RefCell<Pipe>>>,
    /// Otherwise nothing may be lost.
    has_faults: bool,
    /// How often each thing has happened.
    seen: BTreeMap<&'static str, u64>,
}

pub fn seconds(limit: f64) -> Duration {
    Duration::from_secs_f64(fastrand::f64() * limit)
}

impl Run {
    fn new(seed: u64) -> Self {
        // The seed's last digits choose the kind of server, so that any few in a row cover all.
        let (has_faults, files): (_, &[usize]) =
            [(true, &[10, 6][..]), (false, &[128, 128]), (true, &[]), (true, &[8])][seed as usize % 4];
        let policy = ["forecast", "lru", "forecast", "s3-fifo", "cacheus"][seed as usize % 5];
        let mut random = fastrand::Rng::with_seed(seed);
        let (memory, threads) = (if seed.is_multiple_of(4) { 8 } else { 12 }, random.usize(1..=3));
        let flash: String =
            files.iter().zip(0..).map(|(size, file)| format!(" --flash-file {file}:{size}m")).collect();
        let buffers = if has_faults { "--buffer-limit 2" } else { "" };
        let compressors = 1 + seed % 3;
        let arguments = format!(
            "-m {memory} -t {threads} --compress-cpu {compressors} --policy {policy} --no-insight{flash} {buffers}"
        );
        let (world, history) =
            (Machine::new(seed, &arguments, random.usize(2..=4)).boot(None), Rc::default());
        let client = |client| {
            let dialect = [Dialect::Text, Dialect::Meta, Dialect::Binary][client % 3];
            Rc::new(RefCell::new(Client::new(Traffic { client, dialect, keys: 1200 }, Rc::clone(&history))))
        };
        let run = Self {
            clients: (0..CLIENTS).map(client).collect(),
            deleter: Deleter::new(&history),
            world,
            history,
            stalled: Vec::new(),
            has_faults,
            seen: BTreeMap::new(),
        };
        if seed % 4 == 3 {
            run.world.request(
                &(0..BALLAST)
                    .map(|number| format!("set b{number} 0 0 1 noreply\r\nx\r\n"))
                    .collect::<String>(),
            );
        }
        run.add_clients();
        run
    }

    fn add_clients(&self) {
        self.clients.iter().for_each(|client| self.world.add(Rc::clone(client) as _));
        self.world.add(Rc::clone(&self.deleter) as _);
    }

    /// So that what follows comes in the middle of it. Returns whether it will.
    fn begin_deletion(&self) -> bool {
        if fastrand::bool() {
            self.deleter.borrow_mut().start(&self.world);
            self.world.run_for(seconds(0.0005));
        }
        self.world.server.store.scans.deleting().is_some()
    }

    fn note(&mut self, event: &'static str, count: u64) {
        *self.seen.entry(event).or_default() += count;
    }

    fn some_clients(&self) -> impl Iterator<Item = std::cell::RefMut<'_, Client>> {
        let share = fastrand::f64() * 1.3;
        self.clients.iter().filter(move |_| fastrand::f64() < share).map(|client| client.borrow_mut())
    }

    fn cause_event(mut self) -> Self {
        let world = &self.world;
        let fault = match fastrand::u8(..10) {
            0 => Condition::Short,
            1 => Condition::Slow(seconds(if self.has_faults { 1.0 } else { 0.02 })),
            _ if !self.has_faults => Condition::Healthy,
            2 | 7 => Condition::Hung(elapsed() + seconds(5.0)),
            3 => Condition::FailingReads(fastrand::f64()),
            4 => Condition::FailingWrites(fastrand::f64() * 1.5),
            5 => Condition::Corrupting(fastrand::f64() / 4.0),
            6 => Condition::SlowOnce(seconds(5.0)),
            8 => Condition::SlowScans(seconds(1.0)),
            _ => Condition::FailingScans,
        };
        for drive in &world.machine.drives {
            drive.set(if fastrand::u8(..3) > 0 { fault } else { Condition::Healthy });
        }
        match fastrand::u8(..40) {
            0..6 => {
                self.some_clients().for_each(|mut client| client.stalled_until = elapsed() + seconds(2.0))
            }
            6..9 => self.some_clients().for_each(|mut client| client.hang_up()),
            9..11 if self.has_faults => {
                _ = world.request(&format!("cache_memlimit {}\r\n", fastrand::u8(8..=16)))
            }
            11 => {
                _ = world
                    .request(&format!("extstore item_age {}\r\n", [0, 1, u32::MAX][fastrand::usize(..3)]))
            }
            12 => _ = world.request(&format!("extstore recache_rate {}\r\n", fastrand::u8(..4))),
            13 => {
                let policy = fastrand::choice(["lru", "sieve", "gdsf"]).unwrap();
                world
                    .server
                    .change_policy(&Config::load(&["--policy".into(), policy.into()], &[]).unwrap())
                    .unwrap();
            }
            14 if self.has_faults && fastrand::bool() => world.server.store.panic_under_lock(),
            15 if fastrand::bool() => self.flush(),
            16 if fastrand::bool() => return self.restart(false),
            17..19 => return self.restart(true),
            19..22 if self.has_faults => self.stall_connections(),
            22..25 => self.close_stalled(),
            25..29 if !world.is_upgrading() => return self.upgrade(),
            29 => _ = world.offer(),
            _ => {}
        }
        self
    }

    fn stall_connections(&mut self) {
        for _ in 0..fastrand::usize(..60) {
            let keys: String = (0..200)
                .map(|_| format!(" {}:{}", fastrand::usize(..CLIENTS), fastrand::u16(..500)))
                .collect();
            let upload = format!("set stalled 0 0 900000\r\n{}", "x".repeat(fastrand::usize(..100_000)));
            let pipe = self.world.connect(64 << 10);
            pipe.borrow_mut()
                .write(if fastrand::u8(..8) == 0 { upload } else { format!("get{keys}\r\n") }.as_bytes());
            self.stalled.push(pipe);
        }
    }

    fn close_stalled(&mut self) {
        self.stalled.drain(..).for_each(|pipe| pipe.borrow_mut().reset());
    }

    /// Lets every request end.
    fn drain(&self) {
        self.clients.iter().for_each(|client| client.borrow_mut().is_paused = true);
        while !self.clients.iter().all(|client| client.borrow().is_idle()) {
            self.world.run_for(Duration::from_millis(10));
        }
        self.history.borrow_mut().check_foreign_hits();
    }

    fn forget_keys(&self, since: Duration) {
        self.history.borrow_mut().keys.values_mut().for_each(|key| key.clear(&(since..=elapsed())));
    }

    fn flush(&mut self) {
        self.drain();
        let (start, delay) = (elapsed(), fastrand::u64(..2));
        assert_eq!(self.world.request(&format!("flush_all {delay}\r\n")), "OK\r\n");
        self.world.run_for(Duration::from_secs(delay));
        self.forget_keys(start);
        self.clients.iter().for_each(|client| client.borrow_mut().is_paused = false);
        self.note("flushes", 1);
    }

    fn restart(mut self, is_warm: bool) -> Self {
        self.note("stops during a deletion", self.begin_deletion().into());
        self.check_server();
        self.history.borrow_mut().may_lose |= self.world.is_upgrading();
        self.clients.iter().for_each(|client| client.borrow_mut().disconnect());
        let (machine, limit) = (self.world.machine.clone(), self.world.server.store.memory_limit());
        self.world.set_drive(Condition::Healthy);
        let saved = if is_warm {
            Some(self.world.save())
        } else {
            drop(self.world);
            None
        };
        self.deleter.borrow_mut().disconnect();
        simulated::advance(seconds(2.0));
        self.world = machine.boot(saved.as_deref());
        self.add_clients();
        if !is_warm {
            self.forget_keys(elapsed());
        }
        let mut history = self.history.borrow_mut();
        history.may_lose = is_warm && (history.may_lose || limit > self.world.server.store.memory_limit());
        drop(history);
        self.note(if is_warm { "warm restarts" } else { "crashes" }, 1);
        self
    }

    /// Either process may be killed, or the new one stopped, while the items pass.
    fn upgrade(mut self) -> Self {
        self.world.set_drive(Condition::Healthy);
        let is_deleting = self.begin_deletion();
        self.check_server();
        let has_discarded_uploads =
            !self.world.map_connections(|connection| connection.suspend().is_none().then_some(())).is_empty();
        // The clients of those, and of connections that were shed, have yet to see them close.
        if has_discarded_uploads || self.clients.iter().any(|client| client.borrow().is_closed()) {
            return self;
        }
        let Upgraded { world, is_killed, busy_connections } = self.world.upgrade();
        self.world = world;
        self.add_clients();
        self.note("upgrades", 1);
        self.note("upgrades during a deletion", is_deleting.into());
        self.note("busy connections that were passed on", busy_connections as u64);
        self.world.run_for(seconds(0.1));
        if !self.has_faults || !self.world.is_upgrading() || fastrand::bool() {
            return self;
        }
        self.note("upgrades that were cut off", 1);
        match fastrand::u8(..3) {
            0 => {
                is_killed.store(true, Relaxed);
                self.history.borrow_mut().may_lose = true;
                self
            }
            choice => self.restart(choice == 1),
        }
    }

    fn check_server(&mut self) {
        let server = std::sync::Arc::clone(&self.world.server);
        let usage = server.store.usage();
        server.store.check();
        check_shed(&mut self.history.borrow_mut(), &self.world);
        assert!(server.health.threads().iter().all(|thread| thread.panics.load(Relaxed) == 0));
        assert!(self.has_faults || usage.removals.evicted == 0, "an item was evicted, although all fit");
        self.history.borrow_mut().may_lose |= usage.removals.evicted + server.store.shard_resets() > 0;
        self.note("evictions", usage.removals.evicted);
        self.note("expiries", usage.removals.expired);
        self.note("compressed items", usage.savings.items as u64);
        self.note(
            "compressions by writes",
            StatsSnapshot::take(&server).operations.get(Event::CompressedInline),
        );
        self.note("shed connections", server.connections.events()[ConnectionEvent::Shed as usize]);
        if let Some(flash) = &server.store.flash {
            let is_sound = |segment: &Segment| segment.generation() > 0 || segment.live_bytes() == 0;
            assert!(flash.segments.all.iter().all(is_sound), "a free segment holds an item");
            let drives = &self.world.machine.drives;
            let overlaps =
                drives.iter().filter(|drive| drive.most_writes_in_flight.load(Relaxed) > 1).count();
            self.note("servers with overlapping writes to two files", u64::from(overlaps == 2));
            self.note("reads from flash", flash.counters.read_seconds.get_sample_count());
            self.note("rewritten records", flash.counters.rewritten_items.get());
            for (name, fault) in
                ["failed reads", "failed writes", "bad checksums", "timeouts"].into_iter().zip(Fault::ALL)
            {
                self.note(name, flash.counters.faults(fault));
            }
        }
    }

    /// Without traffic and faults, all work comes to an end, within the limits.
    fn check_rest(&mut self) {
        self.world.set_drive(Condition::Healthy);
        self.deleter.borrow_mut().is_paused = true;
        self.drain();
        self.close_stalled();
        self.world.run_for(Duration::from_secs(6));
        let (world, store) = (&self.world, &self.world.server.store);
        world.busy_steps.set(0);
        world.worker_steps.set(0);
        world.run_for(Duration::from_secs(1));
        let steps = (world.worker_steps.get(), world.busy_steps.get());
        assert!(matches!(steps, (0, ..100)), "it does not come to rest: {steps:?} steps");
        assert!(store.usage().memory() <= store.memory_limit());
        assert_eq!(world.server.connections.budget.used(), 0);
        self.check_server();
    }
}

pub struct ReportSeed(pub u64);

impl Drop for ReportSeed {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("failed at {:?}; replay it with SIMULATION_SEED={}", elapsed(), self.0);
        }
    }
}

/// Returns a digest of all replies, and what has happened.
fn simulate(seed: u64) -> (u64, BTreeMap<&'static str, u64>) {
    let _report = ReportSeed(seed);
    let mut run = Run::new(seed);
    for _ in 0..EVENTS {
        run.world.run_for(seconds(0.6));
        run = run.cause_event();
    }
    run.check_rest();
    let History { hits, digest, .. } = *run.history.borrow();
    let deletions = run.history.borrow().confirmed_deletions();
    run.note("hits", hits);
    run.note("deletions by pattern", deletions);
    (digest, run.seen)
}

fn variable(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|number| number.parse().expect(name))
}

/// The first `count`, unless a variable chooses others.
pub fn seeds(count: u64) -> impl Iterator<Item = u64> {
    let (started, limit) = (Instant::now(), variable("SIMULATION_SECONDS").map(Duration::from_secs));
    let seeds = match (variable("SIMULATION_SEED"), limit) {
        (Some(seed), _) => seed..seed + 1,
        (None, Some(_)) => fastrand::u64(..1 << 40)..u64::MAX,
        (None, None) => 0..count,
    };
    seeds.take_while(move |_| limit.is_none_or(|limit| started.elapsed() < limit))
}

#[test]
fn no_value_is_wrong_or_old_and_every_wait_ends() {
    let mut totals = BTreeMap::new();
    for seed in seeds(8) {
        for (event, count) in simulate(seed).1.into_iter().chain([("seeds", 1)]) {
            *totals.entry(event).or_insert(0) += count;
        }
    }
    println!("{totals:#?}");
    assert!(
        totals["seeds"] == 1 || (totals.len() == 23 && totals.values().all(|&count| count > 0)),
        "{totals:?}"
    );
}

#[test]
fn a_seed_replays_exactly() {
    let on_a_new_thread = || std::thread::spawn(|| simulate(20)).join().unwrap();
    assert_eq!(on_a_new_thread(), on_a_new_thread());
}
