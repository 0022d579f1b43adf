//! Runs forecached and memcached side by side on loopback, and prints the tables of
//! docs/benchmarks.md.

#[path = "../common/mod.rs"]
mod common;
mod dialect;
mod load;
mod memory;
mod server;
mod speed;

use std::path::PathBuf;

use clap::{Parser, ValueEnum};

use common::server::Program;

#[derive(Parser)]
struct Options {
    /// The tables to make [default: all]
    tables: Vec<Table>,
    /// The memcached to compare with
    #[arg(long, default_value = "memcached")]
    memcached: PathBuf,
    /// forecached's policy [default: its own default]
    #[arg(long)]
    policy: Option<String>,
    /// Run only the loads whose name contains this
    #[arg(long, default_value = "")]
    only: String,
    /// How often each load runs; the median is reported
    #[arg(long, default_value_t = 3)]
    rounds: usize,
    /// How long each run lasts
    #[arg(long, default_value_t = 1.5)]
    seconds: f64,
    /// Cargo passes this
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Table {
    Speed,
    Memory,
}

impl Options {
    /// memcached, then forecached.
    fn pair(&self) -> [Program; 2] {
        [Program::Memcached(self.memcached.clone()), Program::Forecached(self.policy.clone())]
    }
}

fn main() -> anyhow::Result<()> {
    let options = Options::parse();
    server::pin_load()?;
    println!("Against {}.", options.pair()[0].version()?);
    for table in if options.tables.is_empty() { Table::value_variants() } else { &options.tables } {
        println!();
        match table {
            Table::Speed => speed::standard_loads(&options)?,
            Table::Memory => memory::items_per_mebibyte(&options)?,
        }
    }
    Ok(())
}
