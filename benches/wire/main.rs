//! Runs forecached and memcached side by side on loopback, and prints the tables of
//! docs/benchmarks.md.

#[path = "../common/mod.rs"]
mod common;
mod compressed_writes;
mod compression;
mod deletion;
mod flash;
mod latency;
mod lifecycle;
mod load;
mod memory;
mod protocol;
mod records;
mod restart;
mod server;
mod speed;

use std::path::PathBuf;

use clap::{Parser, ValueEnum};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use common::server::Program;

#[derive(Parser)]
struct Options {
    /// The tables to make [default: all]
    tables: Vec<Table>,
    /// The memcached to compare with
    #[arg(long, default_value = "memcached")]
    memcached: PathBuf,
    /// A folder of zstd-compressed files of records, each after its 32-bit length, for the tables of compression
    #[arg(long)]
    values: Option<PathBuf>,
    /// forecached's policy [default: its own default]
    #[arg(long)]
    policy: Option<String>,
    /// Run only the loads, or the policies, whose name contains this
    #[arg(long, default_value = "")]
    only: String,
    /// How often the servers are started for each load
    #[arg(long, default_value_t = 3)]
    starts: usize,
    /// How often each load runs after a start; the median is reported
    #[arg(long, default_value_t = 15)]
    rounds: usize,
    /// The `-m` of the table of a large cache
    #[arg(long, default_value_t = 16_384)]
    large_memory: usize,
    /// How long each run lasts
    #[arg(long, default_value_t = 0.2)]
    seconds: f64,
    /// Cargo passes this
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Table {
    /// The four usual loads, against memcached
    Speed,
    /// Large values, against memcached
    Large,
    /// The binary and meta protocols, against text
    Protocols,
    /// Latency at half of memcached's peak rate
    Latency,
    /// Latency during work that could stall requests
    Pauses,
    /// Latency during a `delete_matching` over ten million items
    Deletion,
    /// More items, more connections, and an idle server
    Scale,
    /// Two threads against one, without sockets
    Threads,
    /// The usual loads with every policy
    Policies,
    /// Items in the same resident memory
    Memory,
    /// Items in the same resident memory, with real records
    Compressed,
    /// Gets from a full, compressed cache
    CompressedReads,
    /// Items held, and CPU time, while real records are written fast
    CompressedWrites,
    /// What compression costs when values are random
    Incompressible,
    /// The flash tier, against extstore
    Flash,
    /// What a flash tier costs the hits in memory
    FlashOverhead,
    /// Misses and memory when value sizes change
    Shifts,
    /// What the sampling of traffic costs
    Insight,
    /// Saving and loading a snapshot
    Restart,
    /// A large cache, from its first fill to its restore
    Lifecycle,
}

impl Options {
    fn chosen_policies(&self) -> anyhow::Result<Vec<String>> {
        let mut names = common::policy_names()?;
        names.retain(|name| self.only.split(',').any(|part| name.contains(part)));
        Ok(names)
    }

    /// memcached, then forecached.
    fn pair(&self) -> [Program; 2] {
        [Program::Memcached(self.memcached.clone()), Program::Forecached(self.policy.clone())]
    }
}

fn main() -> anyhow::Result<()> {
    let options = Options::parse();
    server::pin_load()?;
    let (_, max_files) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, max_files, max_files)?;
    println!("Against {}.", options.pair()[0].version()?);
    for table in if options.tables.is_empty() { Table::value_variants() } else { &options.tables } {
        println!();
        match table {
            Table::Speed => speed::against_memcached(&speed::STANDARD, &options)?,
            Table::Large => speed::against_memcached(&speed::LARGE, &options)?,
            Table::Protocols => speed::protocols(&options)?,
            Table::Latency => latency::at_half_of_peak(&options)?,
            Table::Pauses => latency::pauses(&options)?,
            Table::Deletion => deletion::beside_other_clients(&options)?,
            Table::Scale => speed::scale(&options)?,
            Table::Threads => speed::threads(&options)?,
            Table::Policies => speed::policies(&options)?,
            Table::Insight => speed::insight(&options)?,
            Table::Lifecycle => lifecycle::large_cache(&options)?,
            Table::Restart => restart::snapshots(&options)?,
            Table::Compressed => compression::items_per_mebibyte(&options)?,
            Table::CompressedReads => compression::reads(&options)?,
            Table::CompressedWrites => compressed_writes::at_fixed_rates(&options)?,
            Table::Incompressible => compression::random_values(&options)?,
            Table::Flash => flash::against_extstore(&options)?,
            Table::FlashOverhead => flash::overhead(&options)?,
            Table::Shifts => memory::shifts(&options)?,
            Table::Memory => memory::items_per_mebibyte(&options)?,
        }
    }
    Ok(())
}
