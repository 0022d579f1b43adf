//! The findings, as JSON has them. They hold no key and no value.

use std::collections::BTreeMap;

use serde::Serialize;

use super::Options;
use super::facts::{DEFAULT_MAX_ITEM_SIZE, Facts, Slabs};
use super::groups::Group;
use super::listing::{MAX_ROWS, Totals};
use super::priority_sample::Weighted;
use super::sizing::{Footprint, Sizing, min_limit};
use super::values::Reads;
use crate::client::Row;
use crate::html::count;
use crate::units::MIB;

/// A smaller cache would be copied before its dictionaries are trained, so its copy is spread over this time.
const SMALL_CACHE: f64 = (32 * MIB) as f64;
const MIN_COPY_SECONDS: f64 = 8.0;
/// The estimate errs either way, and a warm-up with a little too little memory loses items.
const MARGIN: f64 = 1.15;

#[derive(Serialize)]
pub struct Report {
    pub server: String,
    pub program: String,
    pub memory_limit_bytes: u64,
    pub items: u64,
    pub bytes: u64,
    pub unread_bytes: u64,
    pub slabs: Option<Slabs>,
    pub forecached: Need,
    /// The largest comes first.
    pub families: Vec<Family>,
    pub caveats: Vec<String>,
}

/// What forecached would need for the same items.
#[derive(Serialize)]
pub struct Need {
    /// To start it with, for a warm-up that keeps every item. Its `-m` has a margin.
    pub flags: String,
    pub memory_limit_mib: f64,
    pub memory_limit_mib_without_compression: f64,
    pub item_bytes: u64,
    pub table_bytes: u64,
    pub compression_bytes: u64,
    pub warm_up_bytes: u64,
}

#[derive(Serialize)]
pub struct Family {
    pub family: String,
    pub items: u64,
    pub bytes: u64,
    /// Of the items.
    pub unread_share: f64,
    pub no_ttl_share: f64,
    /// What is left, among the items that have one.
    pub median_ttl_seconds: Option<u64>,
    pub max_ttl_seconds: Option<u64>,
    pub sampled_values: usize,
    /// The values' plain length, over their stored length.
    pub compression_ratio: Option<f64>,
    pub forecached_bytes: u64,
}

impl Report {
    pub(super) fn new(
        options: &Options,
        facts: Facts,
        totals: Totals,
        groups: &[Group],
        reads: Reads,
        sizing: &Sizing,
    ) -> Self {
        let mut by_label = BTreeMap::<_, Vec<_>>::new();
        for (group, &footprint) in groups.iter().zip(&sizing.groups) {
            by_label.entry(&group.label).or_default().push((group, footprint));
        }
        let mut families: Vec<_> = by_label.values().map(|groups| Family::new(groups, facts.now)).collect();
        families.sort_by_key(|family| std::cmp::Reverse(family.bytes));
        for (family, number) in families.iter_mut().zip(1..).filter(|_| options.hides_labels) {
            family.family = format!("family-{number}");
        }
        Self {
            server: format!("{}{}", if options.server.is_tls() { "tls:" } else { "" }, options.server),
            memory_limit_bytes: facts.memory_limit,
            items: totals.items,
            bytes: totals.bytes,
            unread_bytes: totals.unread_bytes,
            slabs: facts.slabs(totals.bytes),
            forecached: Need::new(&facts, sizing),
            caveats: caveats(&facts, totals, &families, reads),
            families,
            program: facts.program,
        }
    }
}

/// Rounded up, to a tenth if it is small.
fn mebibytes(bytes: f64) -> f64 {
    let steps = if bytes < (100 * MIB) as f64 { 10.0 } else { 1.0 };
    (bytes / MIB as f64 * steps).ceil() / steps
}

impl Need {
    fn new(facts: &Facts, sizing: &Sizing) -> Self {
        let [with, without, safe] =
            [sizing.total(), sizing.total_without_compression(), MARGIN * sizing.total()]
                .map(|bytes| mebibytes(bytes.max(min_limit(facts))));
        let mut flags = format!("-m {safe}");
        if facts.max_item_size != DEFAULT_MAX_ITEM_SIZE {
            flags += &format!(" -I {}", facts.max_item_size);
        }
        if with < without && sizing.items.plain_items < SMALL_CACHE {
            let rate = mebibytes(sizing.items.plain_items / MIN_COPY_SECONDS);
            flags += &format!(" --warm-rate {rate}");
        }
        Self {
            flags,
            memory_limit_mib: with,
            memory_limit_mib_without_compression: without,
            item_bytes: sizing.items.stored_items as u64,
            table_bytes: sizing.tables as u64,
            compression_bytes: sizing.compression as u64,
            warm_up_bytes: sizing.warm_up as u64,
        }
    }
}

impl Family {
    /// The groups have one label, and each has a row.
    fn new(groups: &[(&Group, Footprint)], now: u64) -> Self {
        let rows = || groups.iter().flat_map(|(group, _)| &group.rows);
        let count =
            |has: fn(&Row) -> bool| rows().filter(|row| has(&row.item)).fold(0.0, |sum, row| sum + row.count);
        let ttl = |row: &Weighted<Row>| {
            Some(Weighted { item: row.item.expires?.saturating_sub(now), count: row.count })
        };
        let (items, mut ttls) = (count(|_| true), rows().filter_map(ttl).collect::<Vec<_>>());
        ttls.sort_by_key(|ttl| ttl.item);
        let (mut footprint, sampled_values) =
            (Footprint::default(), groups.iter().map(|(group, _)| group.values.len()).sum());
        groups.iter().for_each(|&(_, part)| footprint.add(part, 1.0));
        Self {
            family: groups[0].0.label.clone(),
            items: items.round() as u64,
            bytes: groups.iter().map(|(group, _)| group.bytes()).sum::<f64>().round() as u64,
            unread_share: count(|row| !row.is_fetched) / items,
            no_ttl_share: count(|row| row.expires.is_none()) / items,
            median_ttl_seconds: median(&ttls),
            max_ttl_seconds: ttls.last().map(|ttl| ttl.item),
            sampled_values,
            compression_ratio: (sampled_values > 0)
                .then(|| footprint.plain_values.max(1.0) / footprint.stored_values.max(1.0)),
            forecached_bytes: footprint.stored_items as u64,
        }
    }
}

fn median(sorted: &[Weighted<u64>]) -> Option<u64> {
    let mut left = sorted.iter().map(|entry| entry.count).sum::<f64>() / 2.0;
    let middle = sorted.iter().find(|entry| {
        left -= entry.count;
        left <= 0.0
    });
    middle.map(|entry| entry.item)
}

fn caveats(facts: &Facts, totals: Totals, families: &[Family], reads: Reads) -> Vec<String> {
    let unsampled = families.iter().filter(|family| family.sampled_values == 0).count();
    let caveats = [
        (true, "A list of items shows no requests, so it predicts neither the hit ratio nor what the policy would gain.".into()),
        (true, "The -m is for the items of this moment, with no room to grow. The process takes some memory beyond it.".into()),
        (facts.evictions > 0, format!("The server has evicted {} items, so its clients may have use for more than it holds.", count(facts.evictions))),
        (facts.flash_items > 0, format!("{} values are on flash. They count in the families' memory, and the -m has room for them.", count(facts.flash_items))),
        (totals.items > MAX_ROWS as u64, format!("The totals are exact. The families are estimated from {} of the keys.", count(MAX_ROWS as u64))),
        (totals.items.abs_diff(facts.items) > facts.items / 10, format!("The server counted {} items and listed {}: the rest had expired, or it changed meanwhile.", count(facts.items), count(totals.items))),
        (unsampled > 0, format!("In {unsampled} of the families no value was read, so they count as incompressible. See --sample.")),
        (reads.leases_returned > 0, format!("Reading took the leases of {} stale items, and gave them back at once.", count(reads.leases_returned))),
    ];
    caveats.into_iter().filter_map(|(applies, text)| applies.then_some(text)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_median_counts_each_row_as_often_as_it_stands_for() {
        let ttls = [(1, 1.0), (2, 1.0), (3, 1.0), (60, 10.0)].map(|(item, count)| Weighted { item, count });
        assert_eq!([median(&ttls), median(&ttls[..3]), median(&[])], [Some(60), Some(2), None]);
    }
}
