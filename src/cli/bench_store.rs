//! The server without its sockets, for the wire benchmark's table of threads. Not for users.

use std::time::{Duration, Instant};

use crate::config::Config;
use crate::protocol::{Context, Output, Protocol, Session};
use crate::server::{Secrets, Server, Threads};
use crate::store::{Client, Counters, Lookahead, StoreHandle};

const KEYS: usize = 1_000_000;
const DEPTH: usize = 16;

#[derive(clap::Args)]
pub struct Args {
    /// How many threads each turn has
    #[arg(long, required = true, value_delimiter = ',')]
    threads: Vec<usize>,
    /// Of all requests, those to one key
    #[arg(long)]
    hot_share: f64,
    #[arg(long)]
    milliseconds: u64,
}

fn request(key: usize, is_set: bool) -> String {
    if is_set {
        let value: String = (0..100).map(|_| fastrand::alphanumeric()).collect();
        format!("set key:{key:016} 0 0 100\r\n{value}\r\n")
    } else {
        format!("get key:{key:016}\r\n")
    }
}

/// Executes each batch as a connection would, and returns their number.
fn execute<B: AsRef<[u8]>>(server: &Server, batches: impl Iterator<Item = B>) -> usize {
    let (mut session, mut output) = (Session::new(Protocol::Ascii, false), Output::default());
    let (counters, mut client, mut lookahead) =
        (Counters::default(), Client::default(), Lookahead::default());
    let mut execute = |batch: &B| {
        let handle = StoreHandle::new(&server.store, &counters, &mut client, server.store.clock.now());
        session.process(
            &mut batch.as_ref(),
            &mut Context { handle, lookahead: &mut lookahead, host: server, output: &mut output },
        );
        output.advance(output.bytes.len());
    };
    let mut count = 0;
    for batch in batches {
        execute(&batch);
        count += 1;
    }
    count
}

/// Pins the thread to the allowed core of this rank. The scheduler may otherwise leave two threads on one
/// core.
#[cfg(target_os = "linux")]
fn pin(rank: usize) -> Option<()> {
    use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
    let (thread, mut only) = (nix::unistd::Pid::from_raw(0), CpuSet::new());
    let allowed = sched_getaffinity(thread).ok()?;
    only.set((0..CpuSet::count()).filter(|&core| allowed.is_set(core) == Ok(true)).nth(rank)?).ok()?;
    sched_setaffinity(thread, &only).ok()
}

#[cfg(not(target_os = "linux"))]
fn pin(_rank: usize) -> Option<()> {
    None
}

/// Prints each turn's operations a second, on pipelines with 10% sets. The store is that of `-t 2`.
pub fn run(args: &Args) -> anyhow::Result<()> {
    let config = Config::load(&["-m", "1024", "-t", "2"].map(Into::into), &[])?;
    let (server, maintenance) = Server::new(config, Secrets::default(), &mut Default::default(), None)?;
    let threads = Threads::start(&server, maintenance)?;
    execute(&server, (0..KEYS).map(|key| request(key, true)));
    let load = |seed| -> Vec<String> {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut next = || {
            let key = if random.f64() < args.hot_share { 0 } else { random.usize(..KEYS) };
            request(key, random.u8(..10) == 0)
        };
        (0..KEYS / DEPTH).map(|_| (0..DEPTH).map(|_| next()).collect()).collect()
    };
    let loads: Vec<_> = (0..args.threads.iter().copied().max().unwrap_or(0) as u64).map(load).collect();
    for &count in &args.threads {
        let (start, time) = (Instant::now(), Duration::from_millis(args.milliseconds));
        let turn = |rank: usize| {
            pin(rank);
            let batches = loads[rank].iter().cycle().skip(fastrand::usize(..loads[rank].len()));
            execute(&server, batches.take_while(|_| start.elapsed() < time))
        };
        let batches: usize = std::thread::scope(|scope| {
            let running: Vec<_> = (0..count).map(|rank| scope.spawn(move || turn(rank))).collect();
            running.into_iter().filter_map(|thread| thread.join().ok()).sum()
        });
        println!("{:.0}", (batches * DEPTH) as f64 / start.elapsed().as_secs_f64());
    }
    threads.stop(&server);
    Ok(())
}
