//! What misses cost the backend, and what the policy has saved against LRU.

use std::collections::BTreeMap;

use super::families::largest_and_rest;
use crate::html::{bar, note, table};
use crate::insight::{Counts, FamilyReport};

/// `recent` covers that many `seconds`.
pub fn headlines(recent: &Counts, seconds: f64, is_lru: bool) -> Vec<(&'static str, String)> {
    let backend = ("backend time, each second", time(recent.backend_seconds / seconds));
    let (gain, error) = recent.gain();
    let percent_of_lru = |seconds: f64| 100.0 * seconds / (recent.backend_seconds + gain);
    let figure = format!("{:.0}% <i>± {:.0}</i>", percent_of_lru(gain).abs(), percent_of_lru(error));
    let comparison = match gain {
        _ if is_lru => None,
        _ if gain.abs() <= error || recent.backend_seconds + gain <= 0.0 => {
            Some(("clear difference from LRU", "no".into()))
        }
        0.0.. => Some(("less backend time than LRU", figure)),
        _ => Some(("more backend time than LRU", figure)),
    };
    [backend].into_iter().chain(comparison).collect()
}

pub fn render(families: &BTreeMap<String, FamilyReport>) -> String {
    let weight = |family: &FamilyReport| family.traffic.backend_seconds + family.traffic.saved_seconds;
    let rows = largest_and_rest(families, super::ROWS, weight);
    let Some(total) = rows.last().map(|(_, all)| all.traffic.backend_seconds).filter(|&total| total > 0.0)
    else {
        return note("No miss has been filled so far.");
    };
    let row = |(name, FamilyReport { traffic, .. }): (String, FamilyReport)| {
        let (spent, saved, lost) = (traffic.backend_seconds, traffic.saved_seconds, traffic.lost_seconds);
        [name, time(spent), bar(spent / total), time(saved), time(lost), time(saved - lost)]
    };
    table(
        ["family", "spent on misses", "share", "saved against LRU", "lost", "net"],
        rows.into_iter().map(row),
    ) + &note(
        "Since the start, by the time from each miss to its fill. A fill within another counts in both. Saved are \
             hits on items that LRU would have evicted, and lost are fills of items that it would hold.",
    )
}

fn time(seconds: f64) -> String {
    match seconds.abs() {
        0.0 => "0".into(),
        ..0.01 => format!("{:.2} ms", seconds * 1e3),
        ..1.0 => format!("{:.0} ms", seconds * 1e3),
        ..1000.0 => format!("{seconds:.1} s"),
        _ => format!("{:.1} h", seconds / 3600.0),
    }
}
