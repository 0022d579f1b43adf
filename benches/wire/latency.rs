//! Open-loop latency at a fixed rate. It is measured from each request's scheduled time, to avoid
//! coordinated omission.

use std::io::Write;
use std::net::TcpStream;
use std::time::Duration;

use anyhow::Result;
use nix::sys::signal::Signal;

use crate::Options;
use crate::common::print_header;
use crate::common::server::Program;
use crate::load::{Generator, Load};
use crate::speed::{Case, Running, STANDARD};

const QUANTILES: [f64; 4] = [0.5, 0.99, 0.999, 1.0];
const COLUMNS: [&str; 5] = ["microseconds", "p50", "p99", "p99.9", "most"];

pub fn quantiles(generator: &mut Generator, rate: f64, seconds: f64) -> Result<[f64; 4]> {
    let mut latencies = generator.run_open_loop(rate, Duration::from_secs_f64(seconds))?;
    latencies.sort_unstable();
    Ok(QUANTILES.map(|share| latencies[((latencies.len() - 1) as f64 * share) as usize].as_secs_f64() * 1e6))
}

fn print_row(name: &str, [p50, p99, p999, max]: [f64; 4]) {
    println!("| {name} | {p50:.0} | {p99:.0} | {p999:.0} | {max:.0} |");
}

/// The idle server is suspended, so that its background work cannot disturb the other's measurement.
pub fn at_half_of_peak(options: &Options) -> Result<()> {
    let [theirs, ours] = options.pair().map(|program| Running::start(&program, &STANDARD[0]));
    let mut running = [theirs?, ours?];
    let rate = running[0].generator.run_closed_loop(Duration::from_secs(1))?.operations as f64 / 2.0;
    running.iter().try_for_each(|running| running.server.signal(Signal::SIGSTOP))?;
    let mut turns = [Vec::new(), Vec::new()];
    for _ in 0..(4 * options.starts * options.rounds).max(1) {
        for (Running { server, generator }, turns) in running.iter_mut().zip(&mut turns) {
            server.signal(Signal::SIGCONT)?;
            // A random length, so that periodic system activity does not always hit the same server.
            generator.run_open_loop(rate, Duration::from_millis(fastrand::u64(10..50)))?;
            turns.push(quantiles(generator, rate, options.seconds)?);
            server.signal(Signal::SIGSTOP)?;
        }
    }
    println!("At {rate:.0} requests a second.\n");
    print_header(&COLUMNS);
    for (label, quarters) in [("median", 2), ("lower quartile", 1)] {
        for (name, turns) in ["memcached", "forecached"].into_iter().zip(&turns) {
            let of_turns = |column: usize| {
                let mut samples: Vec<_> = turns.iter().map(|turn| turn[column]).collect();
                *samples.select_nth_unstable_by(turns.len() * quarters / 4, f64::total_cmp).1
            };
            print_row(&format!("{label} of the turns: {name}"), std::array::from_fn(of_turns));
        }
    }
    Ok(())
}

/// Latency during work that could stall requests, with an idle baseline.
pub fn pauses(options: &Options) -> Result<()> {
    const RATE: f64 = 20_000.0;
    let pipelined = |keys, set_share| Load { depth: 16, keys, set_share, ..STANDARD[0].load };
    let measure = |program: &Program, event: &str| -> Result<[f64; 4]> {
        let (load, mebibytes) = match event {
            "index growth" => (pipelined(1 << 40, 1.0), 1024),
            "evictions and new models" => (pipelined(1_000_000, 0.5), 32),
            _ => (STANDARD[0].load, 1024),
        };
        let Case { load: filled, .. } = STANDARD[0];
        let server = program.start_pinned(mebibytes)?;
        server.fill(
            0..filled.keys,
            filled.value_len,
            if event == "a million items expire" { 2 } else { 0 },
        )?;
        if event == "`flush_all`" {
            TcpStream::connect(server.address)?.write_all(b"flush_all 2 noreply\r\n")?;
        }
        let rate = if load.depth > 1 { RATE / 2.0 } else { RATE };
        quantiles(&mut Generator::connect(server.address, load)?, rate, 3.0)
    };
    print_header(&COLUMNS);
    for event in
        ["nothing", "index growth", "a million items expire", "`flush_all`", "evictions and new models"]
    {
        for (name, program) in ["memcached", "forecached"].into_iter().zip(options.pair()) {
            // Take the minimum: a server pause appears in every run, and machine noise only in some.
            let runs: Vec<_> =
                (0..options.starts.max(1)).map(|_| measure(&program, event)).collect::<Result<_>>()?;
            let min = |column: usize| runs.iter().map(|run| run[column]).fold(f64::MAX, f64::min);
            print_row(&format!("{event}: {name}"), std::array::from_fn(min));
        }
    }
    Ok(())
}
