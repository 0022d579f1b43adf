//! Reads one dump into exact totals and a sample of its rows. All slower work waits for its end.

use std::time::Duration;

use anyhow::{Result, bail};

use super::Inspection;
use super::priority_sample::{PrioritySample, Weighted};
use crate::client::{Busy, Dump, Row, Unusable};
use crate::time;

/// They take up to 350 bytes each.
pub const MAX_ROWS: usize = 200_000;
/// Rows are sampled by size plus this, so that both a family's memory and its items are estimated well.
const BASE_WEIGHT: f64 = 512.0;
const RETRY_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Default)]
pub struct Totals {
    pub items: u64,
    pub bytes: u64,
    pub unread_bytes: u64,
}

pub fn list(inspection: &Inspection, expected_items: u64) -> Result<(Totals, Vec<Weighted<Row>>)> {
    let (started, wait) = (time::now(), inspection.options.wait);
    inspection.begin("listing keys", expected_items)?;
    loop {
        match dump(inspection) {
            Err(error) if error.is::<Busy>() && time::since(started) < wait => {
                std::thread::sleep(RETRY_INTERVAL);
                inspection.begin("waiting for its crawler, then listing keys", expected_items)?;
            }
            Err(error) if error.is::<Busy>() => {
                bail!("its crawler is still busy after {wait:?}, with `{error}`: try again, or raise --wait")
            }
            Err(error) if error.is::<Unusable>() => {
                bail!(
                    "it answered `{error}` to `lru_crawler metadump hash`, which needs memcached 1.6.9 or later, without -X or -o no_lru_crawler"
                )
            }
            outcome => return outcome.map_err(|error| error.context("its list of keys broke off")),
        }
    }
}

fn dump(inspection: &Inspection) -> Result<(Totals, Vec<Weighted<Row>>)> {
    let (mut totals, mut sample) = (Totals::default(), PrioritySample::new(MAX_ROWS, 0));
    let mut take = |row: Row| {
        let size = row.size as u64;
        totals.items += 1;
        totals.bytes = totals.bytes.saturating_add(size);
        totals.unread_bytes = totals.unread_bytes.saturating_add(if row.is_fetched { 0 } else { size });
        sample.add(row, size as f64 + BASE_WEIGHT);
        inspection.progress.inc(1);
    };
    let mut dump = Dump::start(inspection.connect()?)?;
    while !dump.read_some(&mut take)? {}
    Ok((totals, sample.finish()))
}
