//! Counts misses on a folder of traces, on generated traffic and over the wire, and prints the tables
//! of docs/benchmarks.md.

mod cli;
#[path = "../common/mod.rs"]
mod common;
mod flash;
mod generated;
mod live;
mod observed;
mod papers;
mod peers;
mod traces;

use std::path::PathBuf;

use anyhow::Result;
use clap::{Parser, ValueEnum};

#[derive(Parser)]
struct Options {
    /// Traces, and peers.csv with other implementations' results on them, in the columns trace, size,
    /// policy, miss_ratio and byte_miss_ratio
    folder: PathBuf,
    /// The tables to make [default: all]
    tables: Vec<Table>,
    /// The policy under test
    #[arg(long, default_value = "forecast")]
    policy: String,
    /// In the table of every policy, only those whose name contains this
    #[arg(long, default_value = "")]
    only: String,
    /// The memcached to compare with
    #[arg(long, default_value = "memcached")]
    memcached: PathBuf,
    /// A folder of records, for the table of compression
    #[arg(long, default_value = "values")]
    values: PathBuf,
    /// Cargo passes this
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Table {
    /// Misses against the best peer of each case, and against LRU
    Peers,
    /// Misses against LRU on generated patterns
    Patterns,
    /// Missed bytes with `--objective bytes`, against S3-FIFO
    Bytes,
    /// Misses with 200-byte items and metadata charged, against `s3-fifo`
    Charged,
    /// Time per request in `simulate`, against `lru`
    Time,
    /// What each of the signals that only a server has gains on the `kv` generator
    Signals,
    /// Misses over the wire, against memcached
    Memcached,
    /// The same with real records, and a fraction of memcached's memory
    Compressed,
    /// Misses and bytes written with a flash tier, against extstore
    Flash,
    /// Every policy, relative to `lru`
    Policies,
    /// `cacheus`, `lirs` and `lecar` against other implementations of them
    Sources,
    /// Raven on the folder's `citi` traces, and on generated gaps
    Raven,
    /// CARIS on `citi` and web07, with its ablations
    Caris,
    /// The share of decisions that Raven's and CARIS's models make in the server, by request rate
    Shares,
    /// The server's miss-ratio curve against `simulate`
    Curve,
}

fn main() -> Result<()> {
    let options = Options::parse();
    let (policy, traces) = (&options.policy, peers::read(&options.folder)?);
    for table in if options.tables.is_empty() { Table::value_variants() } else { &options.tables } {
        let title = table.to_possible_value().and_then(|value| value.get_help().cloned());
        println!("### {}\n", title.unwrap_or_default());
        match table {
            Table::Peers => traces::against_the_best_peer(&traces, policy)?,
            Table::Patterns => generated::patterns(policy)?,
            Table::Bytes => traces::missed_bytes(&traces, policy)?,
            Table::Charged => traces::with_metadata_charged(&traces, policy)?,
            Table::Time => generated::time_per_request(policy)?,
            Table::Signals => generated::signals(policy)?,
            Table::Memcached => live::against_memcached(&traces, policy, &options.memcached)?,
            Table::Compressed => live::compressed(&traces, policy, &options.memcached, &options.values)?,
            Table::Flash => flash::against_extstore(&traces, policy, &options.memcached)?,
            Table::Policies => traces::every_policy(&traces, &options.only)?,
            Table::Sources => traces::against_their_sources(&traces)?,
            Table::Raven => papers::raven(&options.folder)?,
            Table::Caris => papers::caris(&options.folder, &traces)?,
            Table::Shares => observed::model_shares()?,
            Table::Curve => observed::curve(&traces, policy)?,
        }
        println!();
    }
    Ok(())
}
