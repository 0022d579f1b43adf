//! What fits in the same resident memory.

use anyhow::Result;

use crate::Options;
use crate::common::print_header;
use crate::common::server::Program;
use crate::dialect::KEY_LEN;

const MEBIBYTES: usize = 256;

/// Writes well over the limit, so that the policy's histories are full too.
fn resident_bytes_per_item(program: &Program, value_len: usize) -> Result<f64> {
    let server = program.start_pinned(MEBIBYTES)?;
    server.fill(0..3 * (MEBIBYTES << 20) / (KEY_LEN + value_len + 40), value_len)?;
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
        let [theirs, ours] = options.pair().map(|program| resident_bytes_per_item(&program, value_len));
        let (theirs, ours) = (theirs?, ours?);
        println!("| {value_len} | {theirs:.0} | {ours:.0} | {:.2} |", theirs / ours);
    }
    Ok(())
}
