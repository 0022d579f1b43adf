//! Misses over the wire, at the same `-m` as memcached and at less.

use std::path::Path;

use anyhow::Result;

use crate::cli::{self, Replayed, simulate};
use crate::common::print_header;
use crate::common::server::Program;
use crate::peers::Trace;

const TRACES: [&str; 3] = ["web07", "oltp", "scarab"];
const VALUE_SIZES: &str = "32-1024";
const MEBIBYTES: usize = 64;
/// Copies are added until their values take this many times the memory.
const OVERLOAD: u64 = 3;
/// How finely the smallest `-m` is searched for.
const STEP: usize = 2;

#[derive(Clone, Copy)]
struct Run {
    mebibytes: usize,
    miss_ratio: f64,
    peak_resident: f64,
}

fn replay(program: &Program, mebibytes: usize, trace: &Trace, copies: u64) -> Result<Run> {
    let server = program.start(mebibytes, &[])?;
    let flags =
        format!("--server {} --copies {copies} --value-size {VALUE_SIZES} --pipeline 256", server.address);
    let miss_ratio = cli::run::<Replayed>("replay", &trace.path, &flags)?.miss_ratio();
    Ok(Run { mebibytes, miss_ratio, peak_resident: server.peak_resident_mebibytes()? })
}

/// Binary-searches for the smallest `-m` that reaches `miss_ratio`, given a run that does.
fn smallest_match(mut enough: Run, miss_ratio: f64, run_at: impl Fn(usize) -> Result<Run>) -> Result<Run> {
    let mut too_little = 0;
    while enough.mebibytes - too_little > STEP {
        match run_at(too_little.midpoint(enough.mebibytes))? {
            run if run.miss_ratio <= miss_ratio => enough = run,
            run => too_little = run.mebibytes,
        }
    }
    Ok(enough)
}

pub fn against_memcached(traces: &[Trace], policy: &str, memcached: &Path) -> Result<()> {
    let (memcached, forecached) =
        (Program::Memcached(memcached.into()), Program::Forecached(Some(policy.into())));
    println!("Against {}, both at `-m {MEBIBYTES}`.\n", memcached.version()?);
    print_header(&[
        "trace",
        "copies",
        "unique MiB",
        "memcached's miss ratio",
        "forecached's",
        "ratio",
        "memcached's peak resident MiB",
        "forecached's",
        "smallest `-m` that matches",
        "its peak resident MiB",
    ]);
    for name in TRACES {
        let Some(trace) = traces.iter().find(|trace| trace.name == name) else {
            eprintln!("{name} is not in peers.csv, so it is left out");
            continue;
        };
        let unique_bytes =
            simulate(&trace.path, ["100%"], &["fifo"], &format!("--item-size {VALUE_SIZES}"))?[0][0].size;
        let copies = ((OVERLOAD * MEBIBYTES as u64) << 20).div_ceil(unique_bytes);
        let run_at = |mebibytes| replay(&forecached, mebibytes, trace, copies);
        let (theirs, ours) = (replay(&memcached, MEBIBYTES, trace, copies)?, run_at(MEBIBYTES)?);
        let smallest = if ours.miss_ratio <= theirs.miss_ratio {
            let run = smallest_match(ours, theirs.miss_ratio, run_at)?;
            format!("{} | {:.0}", run.mebibytes, run.peak_resident)
        } else {
            format!("over {MEBIBYTES} | –")
        };
        println!(
            "| {name} | {copies} | {} | {:.4} | {:.4} | {:.3} | {:.0} | {:.0} | {smallest} |",
            (copies * unique_bytes) >> 20,
            theirs.miss_ratio,
            ours.miss_ratio,
            ours.miss_ratio / theirs.miss_ratio,
            theirs.peak_resident,
            ours.peak_resident
        );
    }
    Ok(())
}

/// With real records, written at about 10,000 a second. The traces run at once.
pub fn compressed(traces: &[Trace], policy: &str, memcached: &Path, values: &Path) -> Result<()> {
    const THEIR_MEBIBYTES: usize = 256;
    const OUR_MEBIBYTES: [usize; 2] = [76, 56];
    const MEAN_RECORD_LEN: u64 = 1000;
    let run = |program: Program, mebibytes, trace: &Trace, flags: String| {
        let server = program.start(mebibytes, &[])?;
        let flags =
            format!("--server {} --pipeline 256 {flags} --values {}", server.address, values.display());
        anyhow::Ok(cli::run::<Replayed>("replay", &trace.path, &flags)?.miss_ratio())
    };
    let row = |trace: &Trace| {
        let keys = simulate(&trace.path, ["100%"], &["fifo"], "")?[0][0].size;
        let copies = ((2 * THEIR_MEBIBYTES as u64) << 20).div_ceil(keys * MEAN_RECORD_LEN);
        let theirs =
            run(Program::Memcached(memcached.into()), THEIR_MEBIBYTES, trace, format!("--copies {copies}"))?;
        let mut row = format!("| {} | {copies} | {theirs:.4} |", trace.name);
        for mebibytes in OUR_MEBIBYTES {
            let flags = format!("--copies {copies} --rate {:.0}", 10_000.0 / theirs);
            let ours = run(Program::Forecached(Some(policy.into())), mebibytes, trace, flags)?;
            row += &format!(" {ours:.4} ({:.3}) |", ours / theirs);
        }
        anyhow::Ok(row)
    };
    print_header(&["miss ratio", "copies", "memcached, `-m 256`", "forecached, `-m 76`", "`-m 56`"]);
    std::thread::scope(|scope| {
        let runs: Vec<_> = traces
            .iter()
            .filter(|trace| TRACES.contains(&&*trace.name))
            .map(|trace| scope.spawn(|| row(trace)))
            .collect();
        runs.into_iter()
            .filter_map(|run| run.join().ok())
            .try_for_each(|row| row.map(|row| println!("{row}")))
    })
}
