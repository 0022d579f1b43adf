//! What `delete_matching` costs other clients. Periods with and without it alternate on one server, so that the
//! machine's noise falls on both.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use crate::Options;
use crate::common::server::{Program, Server};
use crate::common::{median, print_header};
use crate::load::Generator;
use crate::protocol::FIRST_NAMESPACED_KEY;
use crate::speed::STANDARD;

const ITEMS: usize = 10_000_000;
const RATE: f64 = 20_000.0;
/// The other clients' keys match none of them.
const PATTERNS: [(&str, &str); 3] = [("none", "*:absent:*"), ("a tenth", "app:*7"), ("all", "app:*")];

/// The latencies of each turn of `--seconds`, in microseconds.
#[derive(Default)]
struct Turns(Vec<Vec<f64>>);

fn quantile(mut latencies: Vec<f64>, share: f64) -> f64 {
    let rank = ((latencies.len() - 1) as f64 * share) as usize;
    *latencies.select_nth_unstable_by(rank, f64::total_cmp).1
}

impl Turns {
    fn add(&mut self, generator: &mut Generator, options: &Options) -> Result<()> {
        let latencies = generator.run_open_loop(RATE, Duration::from_secs_f64(options.seconds))?;
        self.0.push(latencies.iter().map(|latency| latency.as_secs_f64() * 1e6).collect());
        Ok(())
    }

    /// The p50 and the p99 of all requests, and the p99 of the median turn.
    fn figures(&self) -> [f64; 3] {
        let of_turns = self.0.iter().map(|turn| quantile(turn.clone(), 0.99));
        [quantile(self.0.concat(), 0.5), quantile(self.0.concat(), 0.99), median(of_turns.collect())]
    }
}

/// Adds the turns that lie wholly within the command, and returns its time in seconds.
fn delete(
    server: &Server,
    pattern: &str,
    turns: &mut Turns,
    generator: &mut Generator,
    options: &Options,
) -> Result<f64> {
    let (mut stream, started, mut reply) = (TcpStream::connect(server.address)?, Instant::now(), [0; 64]);
    stream.write_all(format!("delete_matching {pattern}\r\n").as_bytes())?;
    stream.set_nonblocking(true)?;
    while stream.peek(&mut reply).is_err() {
        turns.add(generator, options)?;
    }
    turns.0.pop();
    let len = stream.read(&mut reply)?;
    ensure!(&reply[..len] == b"OK\r\n", "it answered {}", reply[..len].escape_ascii());
    ensure!(!turns.0.is_empty(), "it took less than a turn: lower --seconds");
    Ok(started.elapsed().as_secs_f64())
}

/// What the fill or the last deletion has left to do would flatter the comparison.
fn await_idle(server: &Server) -> Result<()> {
    for _ in 0..60 {
        let before = server.cpu_time()?;
        std::thread::sleep(Duration::from_millis(500));
        if server.cpu_time()? - before < Duration::from_millis(15) {
            break;
        }
    }
    Ok(())
}

pub fn beside_other_clients(options: &Options) -> Result<()> {
    let load = STANDARD[0].load;
    let server = Program::Forecached(options.policy.clone()).start_pinned(3072)?;
    server.fill(0..load.keys, load.value_len, 0)?;
    let mut generator = Generator::connect(server.address, load)?;
    print_header(&[
        "matching items",
        "seconds",
        "p50, usual / deleting",
        "p99",
        "p99 of the median turn",
        "load average",
    ]);
    for (name, pattern) in PATTERNS.into_iter().filter(|(name, _)| name.contains(&options.only)) {
        let (mut usual, mut deleting, mut times) = (Turns::default(), Turns::default(), Vec::new());
        for _ in 0..options.starts.max(1) {
            if server.stat("curr_items")? < (load.keys + ITEMS) as f64 {
                server.fill(FIRST_NAMESPACED_KEY..FIRST_NAMESPACED_KEY + ITEMS, load.value_len, 0)?;
            }
            await_idle(&server)?;
            (0..options.rounds.max(1)).try_for_each(|_| usual.add(&mut generator, options))?;
            times.push(delete(&server, pattern, &mut deleting, &mut generator, options)?);
        }
        let pairs = usual.figures().into_iter().zip(deleting.figures());
        let cells: String = pairs.map(|(usual, deleting)| format!(" {usual:.0} / {deleting:.0} |")).collect();
        let averages = std::fs::read_to_string("/proc/loadavg")?;
        println!(
            "| {name} | {:.1} |{cells} {} |",
            median(times),
            averages.split(' ').next().unwrap_or_default()
        );
    }
    Ok(())
}
