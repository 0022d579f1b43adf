//! Misses and bytes written with a flash tier, against memcached's extstore.

use std::collections::HashSet;
use std::io::{BufWriter, Write};
use std::path::Path;

use anyhow::Result;
use tempfile::NamedTempFile;

use crate::cli::{self, Replayed};
use crate::common::server::Program;
use crate::common::{flash_file, print_header};
use crate::peers::{Trace, named};

const TRACES: [&str; 3] = ["web07", "oltp", "scarab"];
const VALUE_SIZES: [usize; 2] = [512, 16_384];
const FLASH_PER_MEMORY: usize = 8;
const WORKING_SET_PER_FLASH: usize = 3;

/// Slow enough that neither server evicts for want of time to write.
const REQUESTS_PER_SECOND: usize = 40_000;

/// Each trace is spread over the whole length. Also returns the number of keys.
fn interleave(traces: &[Trace]) -> Result<(NamedTempFile, usize)> {
    let mut requests = Vec::new();
    for (name, number) in TRACES.into_iter().zip(0..) {
        let text = String::from_utf8(zstd::decode_all(std::fs::File::open(&named(traces, name)?.path)?)?)?;
        let count = text.lines().count() as f64;
        for (line, index) in text.lines().zip(0..) {
            requests.push((f64::from(index) / count, line.parse::<u64>()? * TRACES.len() as u64 + number));
        }
    }
    requests.sort_by(|one, other| one.0.total_cmp(&other.0));
    let file = NamedTempFile::new()?;
    let mut writer = BufWriter::new(file.reopen()?);
    requests.iter().try_for_each(|(_, key)| writeln!(writer, "{key}"))?;
    writer.flush()?;
    Ok((file, requests.iter().map(|&(_, key)| key).collect::<HashSet<_>>().len()))
}

pub fn against_extstore(traces: &[Trace], policy: &str, memcached: &Path) -> Result<()> {
    let ((trace, keys), [min, max]) = (interleave(traces)?, VALUE_SIZES);
    let mebibytes = (keys * min.midpoint(max) / WORKING_SET_PER_FLASH / FLASH_PER_MEMORY) >> 20;
    println!("At `-m {mebibytes}`, with {} MiB of flash.\n", FLASH_PER_MEMORY * mebibytes);
    print_header(&["server", "miss ratio", "relative", "MiB written", "relative", "peak resident MiB"]);
    let mut baseline = None;
    for (name, program) in [
        ("memcached", Program::Memcached(memcached.into())),
        (policy, Program::Forecached(Some(policy.into()))),
    ] {
        let (_file, option) = flash_file(FLASH_PER_MEMORY * mebibytes)?;
        let server = program.start(mebibytes, &["-o", &option])?;
        let flags = format!(
            "--server {} --value-size {min}-{max} --pipeline 64 --rate {REQUESTS_PER_SECOND}",
            server.address
        );
        let misses = cli::run::<Replayed>("replay", trace.path(), &flags)?.miss_ratio();
        let written = server.stat("extstore_bytes_written")? / f64::from(1 << 20);
        let (their_misses, their_written) = *baseline.get_or_insert((misses, written));
        println!(
            "| {name} | {misses:.4} | {:.3} | {written:.0} | {:.3} | {:.0} |",
            misses / their_misses,
            written / their_written,
            server.peak_resident_mebibytes()?
        );
    }
    Ok(())
}
