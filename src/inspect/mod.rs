//! `forecached inspect`: what a live server holds, and the memory that forecached would need for it.
//!
//! ```text
//! stats ─▶ Facts ────────────────────────────────────────────────────────┐
//! dump ─▶ Listing: totals, and a sample of rows ─▶ Group, for each family ├─▶ Report
//! mg ─▶ some values of each group ─▶ the store's compressor ─▶ Sizing ────┘
//! ```

mod facts;
mod groups;
mod interrupt;
mod listing;
mod page;
mod priority_sample;
mod report;
mod sizing;
mod values;
pub mod view;

use std::time::Duration;

use anyhow::{Context, Result};
use indicatif::ProgressBar;

pub use page::page;
pub use report::Report;

use crate::client::{Client, Credentials};
use crate::config::SourceAddress;
use facts::Facts;
use interrupt::Interrupt;

pub struct Options {
    pub server: SourceAddress,
    pub credentials: Credentials,
    /// The bytes of values to read, in all and in a second.
    pub sample_bytes: u64,
    pub rate: u64,
    /// For a crawler that is busy.
    pub wait: Duration,
    pub hides_labels: bool,
}

/// What each stage needs.
struct Inspection<'a> {
    options: &'a Options,
    progress: &'a ProgressBar,
    interrupt: Interrupt,
}

impl Inspection<'_> {
    fn connect(&self) -> Result<Client> {
        Client::connect(&self.options.server, &self.options.credentials)
    }

    fn begin(&self, stage: &'static str, length: u64) -> Result<()> {
        self.progress.reset();
        self.progress.set_length(length);
        self.progress.set_message(stage);
        self.interrupt.check()
    }
}

/// `progress` must be drawn by another thread, so that a terminal which is slow cannot hold up the dump.
pub fn run(options: &Options, progress: &ProgressBar) -> Result<Report> {
    let inspection = Inspection { options, progress, interrupt: Interrupt::watch()? };
    let facts = Facts::read(&mut inspection.connect()?)?;
    let (totals, rows) = listing::list(&inspection, facts.items)?;
    let mut groups = groups::learn(rows);
    let reads = values::read(&inspection, &mut groups).context("cannot read its values")?;
    let sizing = sizing::estimate(&inspection, &facts, &groups, totals.items)?;
    Ok(Report::new(options, facts, totals, &groups, reads, &sizing))
}
