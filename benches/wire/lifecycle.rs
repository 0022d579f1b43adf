//! A large cache's life: fill, churn, flush, refill, save and restore.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use nix::sys::signal::Signal;

use crate::Options;
use crate::common::print_header;
use crate::common::server::Server;
use crate::server::{noise, pin_load, unpin};

/// Each mix is a cycle of value lengths, with how many in a row have each.
const MIXES: [(&str, &[(usize, usize)]); 2] =
    [("100 B", &[(100, 1)]), ("100 B to 500 KB", &[(100, 300), (2000, 100), (30_000, 10), (500_000, 1)])];

/// Runs `work` while another connection sends a get each millisecond. Returns the seconds, and the gets' p99 and
/// maximum in milliseconds.
fn observe(server: &Server, work: impl FnOnce() -> Result<()>) -> Result<[f64; 3]> {
    let (mut stream, is_done, started) =
        (TcpStream::connect(server.address)?, AtomicBool::new(false), Instant::now());
    let probe = || {
        let mut waits = Vec::new();
        while waits.is_empty() || !is_done.load(Relaxed) {
            let sent = Instant::now();
            stream.write_all(format!("get absent:{}\r\n", waits.len()).as_bytes())?;
            stream.read_exact(&mut [0; 5])?;
            waits.push(sent.elapsed().as_secs_f64() * 1e3);
            std::thread::sleep(Duration::from_millis(1));
        }
        anyhow::Ok(waits)
    };
    let mut waits = std::thread::scope(|scope| {
        let (probe, outcome) = (scope.spawn(probe), work());
        is_done.store(true, Relaxed);
        outcome.and(probe.join().expect("the probe does not panic"))
    })?;
    waits.sort_by(f64::total_cmp);
    Ok([started.elapsed().as_secs_f64(), waits[waits.len() * 99 / 100], waits[waits.len() - 1]])
}

/// Resident MiB, those in huge pages, and the number of mappings.
fn memory(server: &Server) -> Result<String> {
    let read = |name| std::fs::read_to_string(format!("/proc/{}/{name}", server.process.id()));
    let totals = read("smaps_rollup")?;
    let mebibytes = |field| {
        totals
            .split(field)
            .nth(1)
            .and_then(|rest| rest.split_whitespace().next()?.parse::<u64>().ok())
            .unwrap_or(0)
            >> 10
    };
    Ok(format!("{} | {} | {}", mebibytes("Rss:"), mebibytes("AnonHugePages:"), read("maps")?.lines().count()))
}

pub fn large_cache(options: &Options) -> Result<()> {
    let ([_, ours], folder) = (options.pair(), tempfile::tempdir()?);
    let (file, pool) = (folder.path().join("snapshot").display().to_string(), noise(0, 64 << 20));
    unpin()?;
    print_header(&[
        "values",
        "step",
        "seconds",
        "thousand sets a second",
        "p99 of a get, ms",
        "max",
        "resident MiB",
        "in huge pages",
        "mappings",
    ]);
    for (name, mix) in MIXES.iter().filter(|(name, _)| name.contains(&options.only)) {
        let lens: Vec<_> = mix.iter().flat_map(|&(len, count)| vec![len; count]).collect();
        let full = (options.large_memory << 20) / (lens.iter().sum::<usize>() / lens.len() + 50);
        let value = |key: usize| &pool[key * 4099 % (63 << 20)..][..lens[key % lens.len()]];
        let mut server = ours.start(options.large_memory, &["-e", &file])?;
        for (step, keys) in
            [("fill", 0..full), ("churn", full..full + full / 4), ("flush", 0..0), ("refill", 0..full)]
        {
            let [seconds, p99, max] = observe(&server, || {
                if keys.is_empty() {
                    TcpStream::connect(server.address)?.write_all(b"flush_all noreply\r\n")?;
                    std::thread::sleep(Duration::from_secs(10));
                }
                server.store(keys.clone().map(|key| (key, value(key))), 0)
            })?;
            println!(
                "| {name} | {step} | {seconds:.0} | {:.0} | {p99:.1} | {max:.0} | {} |",
                keys.len() as f64 / seconds / 1e3,
                memory(&server)?
            );
        }
        let (items, started) = (server.stat("curr_items")?, Instant::now());
        server.signal(Signal::SIGTERM)?;
        ensure!(server.process.wait()?.success(), "the save failed");
        println!("| {name} | save | {:.0} | | | | | | |", started.elapsed().as_secs_f64());
        let (started, server) = (Instant::now(), ours.start(options.large_memory, &["-e", &file])?);
        let share = 100.0 * server.stat("curr_items")? / items;
        println!(
            "| {name} | restore {share:.1}% | {:.0} | | | | {} |",
            started.elapsed().as_secs_f64(),
            memory(&server)?
        );
    }
    pin_load()
}
