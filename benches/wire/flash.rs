//! The flash tier against memcached's extstore, with the same flags.

use std::fs::File;

use std::time::{Duration, Instant};

use anyhow::Result;
use rustix::fs::{Advice, fadvise};
use tempfile::NamedTempFile;

use crate::Options;
use crate::common::server::{Program, Server};
use crate::common::{flash_file, median, print_header};

use crate::load::{Generator, Load};

use crate::speed::{Case, Running, STANDARD, compare};

const MEBIBYTES: usize = 64;
const FLASH_MEBIBYTES: usize = 2048;

/// Both servers keep up with this on a slow disk.
const BYTES_PER_SECOND: usize = 60 << 20;

/// Its fields are dropped in order, so the server ends before its file is removed.
struct Tiered {
    server: Server,
    file: NamedTempFile,
}

impl Tiered {
    fn start(program: &Program, flags: &[&str]) -> Result<Self> {
        let (file, option) = flash_file(FLASH_MEBIBYTES)?;
        let flags = [&["-o", &option, "-o", "ext_recache_rate=0"], flags].concat();
        Ok(Self { server: program.start_pinned_with(MEBIBYTES, &flags)?, file })
    }

    /// Returns the rate that it reached, in MiB a second.
    fn fill(&self, keys: usize, value_len: usize, bytes_per_second: usize) -> Result<f64> {
        let (started, step) = (Instant::now(), (1 << 20) / value_len);
        for first in (0..keys).step_by(step) {
            self.server.fill(first..keys.min(first + step), value_len, 0)?;
            let due = Duration::from_secs_f64(((first + step) * value_len) as f64 / bytes_per_second as f64);
            std::thread::sleep(due.saturating_sub(started.elapsed()));
        }
        Ok(((keys * value_len) >> 20) as f64 / started.elapsed().as_secs_f64())
    }
}

fn drop_page_cache(file: &File) -> Result<()> {
    file.sync_data()?;
    Ok(fadvise(file, 0, None, Advice::DontNeed)?)
}

/// A cold page cache is emptied before each round, and a round reads a small part of the file.
fn hits_per_cpu_second(value_len: usize, is_cached: bool, options: &Options) -> Result<[f64; 2]> {
    let ([theirs, ours], keys) = (options.pair(), (768 << 20) / value_len);
    let load = Load { keys, value_len, set_share: 0.0, ..STANDARD[0].load };
    let mut servers = Vec::new();
    for (program, flags) in
        [(theirs, &[][..]), (ours, if is_cached { &["--flash-page-cache"] } else { &[][..] })]
    {
        let tiered = Tiered::start(&program, flags)?;
        tiered.fill(keys, value_len, 2 * BYTES_PER_SECOND)?;
        tiered.file.as_file().sync_data()?;
        let generator = Generator::connect(tiered.server.address, load)?;
        servers.push((Running { server: tiered.server, generator }, tiered.file));
    }
    let mut rounds = Vec::new();
    for _ in 0..options.rounds {
        let mut rates = [0.0; 2];
        for ((Running { server, generator }, file), rate) in servers.iter_mut().zip(&mut rates) {
            if !is_cached {
                drop_page_cache(file.as_file())?;
            }
            let (hits, time) = (server.stat("get_extstore")?, server.cpu_time()?);
            generator.run_closed_loop(Duration::from_secs_f64(options.seconds / 2.0))?;
            let time = server.cpu_time()? - time;
            *rate = (server.stat("get_extstore")? - hits) / time.as_secs_f64();
        }
        rounds.push(rates);
    }
    let theirs = median(rounds.iter().map(|rates| rates[0]).collect());
    Ok([theirs, theirs * median(rounds.iter().map(|rates| rates[1] / rates[0]).collect())])
}

/// The p99 of hits in memory, alone and while other connections keep the device busy.
fn tail_latency(program: &Program, options: &Options) -> Result<[f64; 2]> {
    const RATE: f64 = 5000.0;
    let (tiered, value_len, keys) = (Tiered::start(program, &[])?, 64 << 10, 12_000);
    tiered.fill(keys, value_len, 2 * BYTES_PER_SECOND)?;
    let small_keys: &[usize] = (keys..keys + 1000).collect::<Vec<_>>().leak();
    tiered.server.fill(small_keys.iter().copied(), 100, 0)?;
    let (address, load) = (tiered.server.address, Load { set_share: 0.0, ..STANDARD[0].load });
    let mut probe =
        Generator::connect(address, Load { connections: 4, listed_keys: Some((small_keys, false)), ..load })?;
    let mut readers = Generator::connect(address, Load { connections: 8, keys, value_len, ..load })?;
    let (mut tails, time) = ([Vec::new(), Vec::new()], Duration::from_secs_f64(options.seconds));
    let p99 = |mut latencies: Vec<Duration>| {
        let place = latencies.len() * 99 / 100;
        latencies.select_nth_unstable(place).1.as_secs_f64() * 1e6
    };
    for _ in 0..options.starts * options.rounds {
        drop_page_cache(tiered.file.as_file())?;
        tails[0].push(p99(probe.run_open_loop(RATE, time)?));
        tails[1].push(p99(probe.run_open_loop_beside(RATE, time, &mut readers)?));
    }
    Ok(tails.map(median))
}

pub fn against_extstore(options: &Options) -> Result<()> {
    print_header(&[
        &format!("`-m {MEBIBYTES}`, with {FLASH_MEBIBYTES} MiB of flash"),
        "memcached",
        "forecached",
        "ratio",
    ]);
    let print = |name: &str, [theirs, ours]: [f64; 2]| {
        println!("| {name} | {theirs:.0} | {ours:.0} | {:.2} |", ours / theirs)
    };
    let is_chosen = |name: &str| name.contains(&options.only);
    if is_chosen("items") {
        let fill = |program: Program| {
            let tiered = Tiered::start(&program, &[])?;
            tiered.fill(1_400_000, 1000, BYTES_PER_SECOND)?;
            anyhow::Ok([tiered.server.stat("curr_items")?, tiered.server.peak_resident_mebibytes()?])
        };
        print_rows(["items of 1,000 bytes", "their peak resident MiB"], options.pair().map(fill), print)?;
    }
    if is_chosen("writes") {
        let fill = |program: Program| {
            let tiered = Tiered::start(&program, &[])?;
            anyhow::Ok([tiered.fill(300_000, 4096, usize::MAX)?, tiered.server.stat("evictions")?])
        };
        print_rows(
            ["unpaced writes of 4 KB, MiB a second", "their evictions, with flash to spare"],
            options.pair().map(fill),
            print,
        )?;
    }
    for (value_len, is_cached) in [(4096, true), (4096, false), (500_000, true), (500_000, false)] {
        let source = if is_cached { "page cache" } else { "device" };
        let name = format!("flash hits per CPU second, {} KB, from the {source}", value_len / 1000);
        if is_chosen(&name) {
            print(&name, hits_per_cpu_second(value_len, is_cached, options)?);
        }
    }
    if is_chosen("p99") {
        let tails = options.pair().map(|program| tail_latency(&program, options));
        print_rows(["p99 of hits in memory, µs", "the same, while flash is read"], tails, print)?;
    }
    Ok(())
}

fn print_rows(
    names: [&str; 2],
    [theirs, ours]: [Result<[f64; 2]>; 2],
    print: impl Fn(&str, [f64; 2]),
) -> Result<()> {
    let (theirs, ours) = (theirs?, ours?);
    names.iter().enumerate().for_each(|(row, name)| print(name, [theirs[row], ours[row]]));
    Ok(())
}

/// The usual loads, whose values are too short to move, and two with values that could but need not.
pub fn overhead(options: &Options) -> Result<()> {
    let ([_, ours], (_file, option)) = (options.pair(), flash_file(FLASH_MEBIBYTES)?);
    let flags = Vec::leak(vec!["-o", option.leak()]);
    let movable =
        |name, case: Case| Case { name, load: Load { keys: 300_000, value_len: 1000, ..case.load }, ..case };
    let movable = [
        movable("pipelines of 16, 1 KB values", STANDARD[1]),
        movable("gets of 32 keys, 1 KB values", STANDARD[2]),
    ];
    print_header(&["load", "rate with flash, relative to without"]);
    for &case in STANDARD[..3].iter().chain(&movable).filter(|case| case.name.contains(&options.only)) {
        let rates = compare(&[case, Case { flags, ..case }].map(|case| (ours.clone(), case)), options)?;
        println!("| {} | {:.3} |", case.name, rates[1] / rates[0]);
    }
    Ok(())
}
