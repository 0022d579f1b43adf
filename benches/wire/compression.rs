//! What compression gains on real records, and what it costs.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use crate::Options;
use crate::common::server::{Program, Server};
use crate::common::{median, print_header};
use crate::latency::quantiles;
use crate::load::{Generator, Load};
use crate::memory::resident_bytes_per_item;
use crate::records::{Kind, kinds, mixed};
use crate::server::unpin;
use crate::speed::{Case, Running, STANDARD, compare};

const MEBIBYTES: usize = 256;
const WRITES_PER_SECOND: usize = 10_000;
const BATCH: usize = 200;
/// Files measured at once. Each server needs up to half a core.
const LANES: usize = 4;

/// Writes until `is_done`, and returns how many. The rate is limited only while the compressor is at work.
fn write<'a>(
    server: &Server,
    item: impl Fn(usize) -> (usize, &'a [u8]),
    is_done: impl Fn(usize) -> Result<bool>,
) -> Result<usize> {
    let (mut due, mut written, mut is_paced) = (Instant::now(), 0, false);
    loop {
        if written % (5 * BATCH) == 0 {
            if is_done(written)? {
                return Ok(written);
            }
            // memcached lacks the stat.
            is_paced = server.stat("compress_backlog").is_ok()
                && (is_paced || server.stat("bytes")? > 0.45 * server.stat("limit_maxbytes")?);
        }
        server.store((written..written + BATCH).map(&item), 0)?;
        written += BATCH;
        due = if is_paced {
            due + Duration::from_secs(BATCH as u64) / WRITES_PER_SECOND as u32
        } else {
            Instant::now()
        };
        std::thread::sleep(due.saturating_duration_since(Instant::now()));
    }
}

/// Items per MiB of peak resident memory, once a fifth as many have been evicted, and the compressor's share of a
/// core.
fn density(program: &Program, kind: &Kind) -> Result<(f64, f64)> {
    unpin()?;
    let (server, started) = (program.start(MEBIBYTES, &[])?, Instant::now());
    write(
        &server,
        |index| kind.item(index),
        |_| Ok(5.0 * server.stat("evictions")? > server.stat("curr_items")?),
    )?;
    let cpu = server.stat("compress_cpu_seconds").unwrap_or(0.0) / started.elapsed().as_secs_f64();
    Ok((server.stat("curr_items")? / server.peak_resident_mebibytes()?, cpu))
}

pub fn items_per_mebibyte(options: &Options) -> Result<()> {
    let (mut kinds, [theirs, ours]) = (kinds(options)?, options.pair());
    kinds.retain(|kind| kind.name.contains(&options.only));
    kinds.sort_by_key(|kind| kind.bytes() / kind.records.len());
    let baselines = kinds.iter().map(|kind| density(&theirs, kind)).collect::<Result<Vec<_>>>()?;
    let queue = std::sync::Mutex::new(kinds.iter().zip(baselines));
    let measure_next = || {
        let (kind, (baseline, _)) = queue.lock().ok()?.next()?;
        Some(density(&ours, kind).map(|(density, cpu)| (kind, baseline, density, cpu)))
    };
    let mut rows = std::thread::scope(|scope| {
        let lanes: Vec<_> = (0..LANES)
            .map(|_| scope.spawn(|| std::iter::from_fn(measure_next).collect::<Vec<_>>()))
            .collect();
        lanes.into_iter().flat_map(|lane| lane.join().unwrap_or_default()).collect::<Result<Vec<_>>>()
    })?;
    rows.sort_by_key(|(kind, ..)| kind.number);
    print_header(&[
        "records",
        "mean bytes",
        "memcached, items per MiB",
        "forecached",
        "ratio",
        "without whole duplicates",
        "compressor, share of a core",
    ]);
    let mut products = [1.0, 1.0];
    for &(kind, baseline, density, cpu) in &rows {
        // At worst a dictionary is 64 KiB of whole records, which then cost nothing.
        let ratios = [1.0, 1.0 - 65_536.0 / kind.bytes() as f64].map(|share| share * density / baseline);
        products = [products[0] * ratios[0], products[1] * ratios[1]];
        let mean_len = kind.bytes() / kind.records.len();
        println!(
            "| {} | {mean_len} | {baseline:.0} | {density:.0} | {:.2} | {:.2} | {cpu:.2} |",
            kind.name, ratios[0], ratios[1]
        );
    }
    let [mean, corrected] = products.map(|product: f64| product.powf((rows.len() as f64).recip()));
    println!("| geometric mean | | | | {mean:.2} | {corrected:.2} | |");
    crate::server::pin_load()
}

/// Both servers hold the same items: forecached when it is nearly full, and memcached with room to spare.
pub fn reads(options: &Options) -> Result<()> {
    let (kinds, [theirs, ours]) = (kinds(options)?, options.pair());
    let item = |index: usize| mixed(&kinds, index);
    let servers = [theirs.start_pinned(1024)?, ours.start_pinned(96)?];
    let count = write(&servers[1], item, |_| {
        Ok(servers[1].stat("bytes")? > f64::from(80 << 20) && servers[1].stat("compress_backlog")? < 2000.0)
    })?;
    servers[0].store((0..count).map(item), 0)?;
    let mut keys: Vec<_> = (0..count).map(|index| item(index).0).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut keys);
    let (keys, compressed) = (&*keys.leak(), servers[1].stat("compressed_items")? / count as f64);
    ensure!(compressed > 0.9, "only {compressed} of the items are compressed");
    println!("{count} items, {:.1}% compressed.\n", 100.0 * compressed);
    print_header(&[
        "gets",
        "memcached, thousands per CPU second",
        "forecached",
        "ratio",
        "memcached's p99, µs",
        "forecached's",
    ]);
    let mut servers = servers;
    for (name, is_skewed) in [("skewed", true), ("uniform", false)] {
        let load = Load { set_share: 0.0, listed_keys: Some((keys, is_skewed)), ..STANDARD[1].load };
        let [first, second] = servers.map(|server| {
            anyhow::Ok(Running { generator: Generator::connect(server.address, load)?, server })
        });
        let (mut running, mut rates, mut tails) = ([first?, second?], Vec::new(), [Vec::new(), Vec::new()]);
        running[1].rate(Duration::from_secs(5))?;
        for _ in 0..options.starts * options.rounds {
            let time = Duration::from_secs_f64(options.seconds);
            rates.push([running[0].rate(time)?, running[1].rate(time)?]);
        }
        let theirs = median(rates.iter().map(|pair| pair[0]).collect());
        for _ in 0..options.rounds {
            for (running, tails) in running.iter_mut().zip(&mut tails) {
                tails.push(
                    quantiles(&mut running.generator, theirs / 2.0 / load.depth as f64, options.seconds)?[1],
                );
            }
        }
        let (ratio, [their_tail, our_tail]) =
            (median(rates.iter().map(|pair| pair[1] / pair[0]).collect()), tails.map(median));
        println!(
            "| {name} | {:.0} | {:.0} | {ratio:.2} | {their_tail:.0} | {our_tail:.0} |",
            theirs / 1e3,
            theirs * ratio / 1e3
        );
        servers = running.map(|running| running.server);
    }
    Ok(())
}

pub fn random_values(options: &Options) -> Result<()> {
    let ([_, ours], off): (_, &[&str]) = (options.pair(), &["--compress", "off"]);
    print_header(&["with random values", "relative to `--compress off`"]);
    let case = STANDARD[3];
    let rates = compare(&[(ours.clone(), Case { flags: off, ..case }), (ours.clone(), case)], options)?;
    println!("| rate of {} | {:.3} |", case.name, rates[1] / rates[0]);
    let ratio = resident_bytes_per_item(&ours, off, 300)? / resident_bytes_per_item(&ours, &[], 300)?;
    println!("| items per MiB, of 300 bytes | {ratio:.3} |");
    Ok(())
}
