//! The status page's table of key families.

use std::collections::BTreeMap;

use super::duration;
use crate::html::{bytes, count, key, note, percent, table};
use crate::insight::FamilyReport;

const ROWS: usize = 40;

/// The heaviest families, each with its name as HTML. The others follow as one, and then the sum of all.
pub fn largest_and_rest(
    families: &BTreeMap<String, FamilyReport>,
    count: usize,
    weight: impl Fn(&FamilyReport) -> f64,
) -> Vec<(String, FamilyReport)> {
    let mut rows: Vec<_> = families.iter().map(|(label, &report)| (key(label.as_bytes()), report)).collect();
    rows.retain(|(_, report)| weight(report) > 0.0);
    rows.sort_by(|(_, one), (_, other)| weight(other).total_cmp(&weight(one)));
    let sum = |rows: &[(String, FamilyReport)]| {
        let mut sum = FamilyReport::default();
        rows.iter().for_each(|(_, report)| sum.add(report));
        sum
    };
    let all = sum(&rows);
    if rows.len() > count + 1 {
        let rest = rows.split_off(count);
        rows.push((format!("{} others", rest.len()), sum(&rest)));
    }
    rows.push(("<b>all</b>".into(), all));
    rows
}

pub fn render(families: &BTreeMap<String, FamilyReport>, keeps_state: bool) -> String {
    // One without items still has a row for its reads.
    let weight =
        |family: &FamilyReport| family.memory + (family.traffic.hits + family.traffic.misses).ln_1p();
    let rows = largest_and_rest(families, ROWS, weight).into_iter().map(|(name, report)| {
        let treatment = match report.state_memory / report.memory {
            _ if !keeps_state => "cache".into(),
            0.0..0.05 => "cache".into(),
            state @ 0.05..0.95 => format!("{:.0}% state", 100.0 * state),
            0.95.. => "state".into(),
            _ => "–".into(),
        };
        let traffic = report.traffic;
        [
            name,
            count(traffic.hits.round() as u64),
            count(traffic.misses.round() as u64),
            percent(traffic.hits / (traffic.hits + traffic.misses)),
            bytes(traffic.read_bytes),
            bytes(report.memory),
            report.compression_ratio().map_or("–".into(), |ratio| format!("{ratio:.1}×")),
            report.eviction_age.map_or("–".into(), |age| {
                if age < 100.0 { format!("{age:.1} s") } else { duration(age as u32) }
            }),
            treatment,
            count(traffic.state_evictions.round() as u64),
        ]
    });
    let explanation = if keeps_state {
        "State stays at least as long as LRU would keep it. A family is state until its traffic shows that clients refill it."
    } else {
        "This policy may evict any item early, sessions and locks included."
    };
    let header = [
        "family",
        "hits",
        "misses",
        "hit ratio",
        "read",
        "memory",
        "compression",
        "evicted after",
        "treated as",
        "state evicted",
    ];
    table(header, rows)
        + &note(&format!(
            "{explanation} Counts are estimates since the start. A family's early traffic, from before its template was \
             learned, is under a shorter template or <code>*</code>."
        ))
}
