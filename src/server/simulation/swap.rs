//! Random traffic that moves to a server with `--warm-from`, while either is killed or the source stalls.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use super::client::{Client, History};
use super::deleter::Deleter;
use super::network::Network;
use super::random::{ReportSeed, seconds, seeds};
use super::traffic::{CLIENTS, Traffic};
use super::wire::Dialect;
use super::world::{Actor, Machine, World};
use crate::time::simulated::elapsed;

const EVENTS: usize = 24;

/// Where a kill comes: in the first moments, during the copy, or after it.
const STAGES: [&str; 3] = ["start", "copying", "done"];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Plan {
    /// The source is switched off once it can be, and nothing may be lost.
    Smooth,
    UnreliableSource,
    SourceKilled,
    /// The new server is killed, and the clients go back.
    Rollback,
    FlushAndRollback,
}

struct Swap {
    /// The server that the clients use.
    world: Rc<World>,
    clients: Vec<Rc<RefCell<Client>>>,
    history: Rc<RefCell<History>>,
}

impl Swap {
    fn move_clients(&mut self, to: Rc<World>) -> Rc<World> {
        for client in &self.clients {
            client.borrow_mut().disconnect();
            client.borrow_mut().is_paused = false;
            let actor = Rc::clone(client) as Rc<RefCell<dyn Actor>>;
            self.world.remove(&actor);
            to.add(actor);
        }
        std::mem::replace(&mut self.world, to)
    }

    fn drain(&self) {
        self.clients.iter().for_each(|client| client.borrow_mut().is_paused = true);
        while !self.clients.iter().all(|client| client.borrow().is_idle()) {
            self.world.run_for(Duration::from_millis(10));
        }
        self.history.borrow_mut().check_foreign_hits();
    }

    fn state(&self) -> &'static str {
        self.world.server.warm_up_reports().next().expect("there is a source").state
    }

    fn count(&self, name: &str) -> u64 {
        let report = self.world.server.warm_up_reports().next().expect("there is a source");
        report.counts.iter().find(|count| count.0 == name).expect("it is counted").2
    }

    fn run_until(&self, is_reached: impl Fn() -> bool) {
        let deadline = elapsed() + Duration::from_secs(90);
        while !is_reached() {
            assert!(elapsed() < deadline, "it stays {}", self.state());
            self.world.run_for(seconds(0.05));
        }
    }

    fn reach(&self, stage: &str) {
        self.run_until(|| stage == "start" || (self.count("copied") > 0 && self.state() == stage));
        self.world.run_for(seconds(0.2));
    }

    fn allow_misses(&self) {
        let history = &mut *self.history.borrow_mut();
        (history.may_lose, history.may_hide) = (true, true);
    }
}

fn simulate(seed: u64) -> [(&'static str, u64); 5] {
    use Plan::*;
    let _report = ReportSeed(seed);
    let plan = [Smooth, UnreliableSource, SourceKilled, Rollback, FlushAndRollback][seed as usize % 5];
    let (stage, history) = (STAGES[seed as usize / 5 % 3], Rc::<RefCell<History>>::default());
    let source = Machine::new(seed, "-m 64 -t 2 --no-insight", 2).boot(None);
    let client = |client| {
        let dialect = [Dialect::Text, Dialect::Meta, Dialect::Binary][client % 3];
        Rc::new(RefCell::new(Client::new(Traffic { client, dialect, keys: 300 }, Rc::clone(&history))))
    };
    let mut swap = Swap { world: Rc::clone(&source), clients: (0..CLIENTS).map(client).collect(), history };
    swap.move_clients(source);
    swap.world.run_for(Duration::from_secs(2));
    swap.drain();

    // Beside an unreliable source it also evicts, and so fetches some keys again.
    let memory = if plan == UnreliableSource { 4 } else { 64 };
    let arguments = format!("-m {memory} -t 2 --no-insight --warm-from source:1 --warm-rate 1");
    let new = Machine { arguments, shards: 2, drives: Vec::new() }.boot(None);
    new.add(Rc::new(RefCell::new(Network)));
    let deleter = Deleter::new(&swap.history);
    new.add(Rc::clone(&deleter) as _);
    Network::stall_source(Duration::ZERO);
    Network::set_source(Some(swap.move_clients(new)));
    match plan {
        Smooth => {
            swap.reach("done");
            Network::set_source(None);
            swap.run_until(|| swap.state() == "released");
        }
        UnreliableSource => {
            swap.allow_misses();
            for _ in 0..EVENTS {
                if fastrand::bool() {
                    Network::reset_connections()
                } else {
                    Network::stall_source(seconds(0.6))
                }
                swap.world.run_for(seconds(0.5));
            }
            swap.run_until(|| swap.state() == "done");
        }
        SourceKilled => {
            swap.reach(stage);
            swap.allow_misses();
            Network::set_source(None);
            swap.world.run_for(Duration::from_secs(1));
            swap.drain();
            swap.run_until(|| swap.state() == if stage == "done" { "released" } else { "abandoned" });
            swap.clients.iter().for_each(|client| client.borrow_mut().is_paused = false);
        }
        Rollback => swap.reach(stage),
        FlushAndRollback => {
            swap.reach(stage);
            swap.drain();
            let start = elapsed();
            assert_eq!(swap.world.request("flush_all\r\n"), "OK\r\n");
            swap.history.borrow_mut().keys.values_mut().for_each(|key| key.clear(&(start..=elapsed())));
            swap.clients.iter().for_each(|client| client.borrow_mut().is_paused = false);
            swap.run_until(|| swap.state() == "released");
        }
    }
    deleter.borrow_mut().is_paused = true;
    // Only a source that was slow may hold what a deletion has confirmed.
    if plan == UnreliableSource {
        swap.run_until(|| {
            deleter.borrow().is_idle() && swap.world.server.store.warm_up.unpurged_sources().count() == 0
        });
    }
    swap.world.server.store.check();
    let [hits, copied, deletes, timeouts] =
        ["hits", "copied", "deletes", "timeouts"].map(|name| (name, swap.count(name)));
    assert!(swap.world.server.health.threads().iter().all(|thread| thread.fault().is_none()));
    if let Some(source) = Network::set_source(None) {
        swap.allow_misses();
        drop(swap.move_clients(source));
        deleter.borrow_mut().disconnect();
    }
    swap.world.run_for(Duration::from_secs(2));
    swap.drain();
    [hits, copied, deletes, timeouts, ("deletions by pattern", swap.history.borrow().confirmed_deletions())]
}

#[test]
fn a_swap_loses_nothing_and_no_kill_or_rollback_brings_back_an_old_value() {
    let mut totals = BTreeMap::new();
    for (name, count) in seeds(15).flat_map(|seed| simulate(seed).into_iter().chain([("seeds", 1)])) {
        *totals.entry(name).or_insert(0) += count;
    }
    println!("{totals:#?}");
    assert!(totals["seeds"] == 1 || totals.values().all(|&count| count > 0), "{totals:?}");
}
