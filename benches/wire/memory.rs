//! Memory efficiency: items stored per resident byte.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::ops::Range;

use anyhow::Result;

use crate::Options;
use crate::common::print_header;
use crate::common::server::{Program, Server};
use crate::protocol::{KEY_LEN, Protocol};
use crate::server::noise;

const MEBIBYTES: usize = 256;

/// Writes well over the limit, so that the policy's histories are full too.
pub fn resident_bytes_per_item(program: &Program, flags: &[&str], value_len: usize) -> Result<f64> {
    let server = program.start_pinned_with(MEBIBYTES, flags)?;
    server.fill(0..3 * (MEBIBYTES << 20) / (KEY_LEN + value_len + 40), value_len, 0)?;
    Ok(server.peak_resident_mebibytes()? * f64::from(1 << 20) / server.stat("curr_items")?)
}

pub fn items_per_mebibyte(options: &Options) -> Result<()> {
    print_header(&[
        "value bytes",
        "memcached, resident bytes per item",
        "forecached",
        "items per MiB, ratio",
    ]);
    for value_len in [10, 100, 300, 1000, 10_000] {
        let [theirs, ours] = options.pair().map(|program| resident_bytes_per_item(&program, &[], value_len));
        let (theirs, ours) = (theirs?, ours?);
        println!("| {value_len} | {theirs:.0} | {ours:.0} | {:.2} |", theirs / ours);
    }
    Ok(())
}

/// Reads each key in order, stores those that miss, and returns the miss ratio.
fn pass(server: &Server, keys: Range<usize>, value_len: usize) -> Result<f64> {
    let mut stream = TcpStream::connect(server.address)?;
    stream.set_nodelay(true)?;
    let (mut replies, mut misses) = (BufReader::new(stream.try_clone()?), 0);
    let (mut requests, mut line) = (Vec::new(), String::new());
    for batch in keys.clone().collect::<Vec<_>>().chunks((100_000 / value_len).clamp(1, 256)) {
        batch.iter().for_each(|&key| Protocol::Meta.get(&[key], &mut requests));
        stream.write_all(&std::mem::take(&mut requests))?;
        for &key in batch {
            line.clear();
            replies.read_line(&mut line)?;
            if line.starts_with("VA") {
                std::io::copy(&mut replies.by_ref().take(value_len as u64 + 2), &mut std::io::sink())?;
            } else {
                Protocol::quiet_set(key, 0, &noise(key, value_len), &mut requests);
                misses += 1;
            }
        }
    }
    stream.write_all(&[&requests[..], b"mn\r\n"].concat())?;
    replies.read_line(&mut line)?;
    Ok(f64::from(misses) / keys.len() as f64)
}

/// Fills the cache with small items, then loops over a working set of half its size in large ones,
/// and then in new small ones. Returns the misses of each fourth pass, and the peak memory.
fn shift(program: &Program, mebibytes: usize) -> Result<([f64; 2], f64)> {
    let (server, mut fourth_passes) = (program.start_pinned(mebibytes)?, [0.0; 2]);
    let mut first_key = (mebibytes << 20) / 50;
    server.fill(0..first_key, 40, 0)?;
    for (value_len, misses) in [60_000, 40].into_iter().zip(&mut fourth_passes) {
        // An item is counted as memcached would count it.
        let keys = first_key..first_key + (mebibytes << 19) / (KEY_LEN + value_len + 59);
        for _ in 0..4 {
            *misses = pass(&server, keys.clone(), value_len)?;
        }
        // Fill the rest too, so that the next shift starts from a cache of this size alone.
        first_key = keys.end + 3 * keys.len();
        server.fill(keys.end..first_key, value_len, 0)?;
    }
    Ok((fourth_passes, server.peak_resident_mebibytes()?))
}

fn print_shifts(programs: impl IntoIterator<Item = (String, Program)>, mebibytes: usize) -> Result<()> {
    print_header(&[
        &format!("`-m {mebibytes}`"),
        "fourth pass, 40 B to 60 KB: misses",
        "and back",
        "peak resident MiB over `-m`",
    ]);
    for (name, program) in programs {
        let ([up, down], peak) = shift(&program, mebibytes)?;
        println!("| {name} | {:.1}% | {:.1}% | {:.1} |", up * 100.0, down * 100.0, peak - mebibytes as f64);
    }
    Ok(())
}

pub fn shifts(options: &Options) -> Result<()> {
    print_shifts(["memcached", "forecached"].map(String::from).into_iter().zip(options.pair()), MEBIBYTES)?;
    println!();
    let policies = options
        .chosen_policies()?
        .into_iter()
        .map(|name| (format!("`{name}`"), Program::Forecached(Some(name))));
    print_shifts(policies, 32)
}
