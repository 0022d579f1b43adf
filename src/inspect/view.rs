//! A report in words, as both the terminal and the page show it.

use super::Report;
use super::report::Family;
use crate::html::{bytes, count, percent};

pub const CAVEATS_TITLE: &str = "What this cannot tell";

pub struct Table<const N: usize> {
    pub title: &'static str,
    pub header: [&'static str; N],
    pub rows: Vec<[String; N]>,
    pub note: String,
}

pub fn subtitle(report: &Report) -> String {
    format!("{} at {}, limited to {}", report.program, report.server, bytes(report.memory_limit_bytes as f64))
}

pub fn headlines(report: &Report) -> Vec<(&'static str, String)> {
    let lost = report
        .slabs
        .as_ref()
        .map(|slabs| ("lost to slabs", bytes((slabs.rounding_bytes + slabs.unused_bytes) as f64)));
    let held = [
        ("items", count(report.items)),
        ("their memory", bytes(report.bytes as f64)),
        ("of that, never read", percent(report.unread_bytes as f64 / report.bytes as f64)),
    ];
    let need = ("forecached would need", format!("-m {}", report.forecached.memory_limit_mib));
    held.into_iter().chain(lost).chain([need]).collect()
}

/// Each row starts with a label, which is made of bytes that clients chose.
pub fn families(report: &Report) -> Table<10> {
    let dash = || "–".into();
    let row = |family: &Family| {
        [
            family.family.clone(),
            count(family.items),
            bytes(family.bytes as f64),
            percent(family.unread_share),
            percent(family.no_ttl_share),
            family.median_ttl_seconds.map_or_else(dash, duration),
            family.max_ttl_seconds.map_or_else(dash, duration),
            count(family.sampled_values as u64),
            family.compression_ratio.map_or_else(dash, |ratio| format!("{ratio:.2}×")),
            bytes(family.forecached_bytes as f64),
        ]
    };
    Table {
        title: "Key families",
        header: [
            "family",
            "items",
            "memory",
            "unread",
            "no TTL",
            "median TTL",
            "longest",
            "sampled",
            "compresses",
            "in forecached",
        ],
        rows: report.families.iter().map(row).collect(),
        note: if report.items == 0 {
            "The server holds no items."
        } else {
            "An item is unread if no client has read it since it was written. TTLs are the time that is left."
        }
        .into(),
    }
}

pub fn slabs(report: &Report) -> Option<Table<3>> {
    let slabs = report.slabs.as_ref()?;
    let parts = [
        ("items", slabs.item_bytes),
        ("expired or flushed items", slabs.dead_item_bytes),
        ("rounding up to chunks", slabs.rounding_bytes),
        ("free chunks and page ends", slabs.unused_bytes),
    ];
    let note = format!(
        "It has allocated {}. A free chunk serves only items of its own size.",
        bytes(slabs.allocated_bytes as f64)
    );
    Some(shares("Memory in memcached's slabs", parts, note))
}

pub fn need(report: &Report) -> Table<3> {
    let need = &report.forecached;
    let parts = [
        ("items", need.item_bytes),
        ("index and policy", need.table_bytes),
        ("compression's own", need.compression_bytes),
        ("the warm-up's own", need.warm_up_bytes),
    ];
    let note = format!(
        "To keep every item, with a margin: forecached {} --warm-from {}\n\
         Without compression it would need -m {}. A copy that outruns the compressor needs up to as much.",
        need.flags, report.server, need.memory_limit_mib_without_compression
    );
    shares("Memory in forecached", parts, note)
}

fn shares(title: &'static str, parts: [(&str, u64); 4], note: String) -> Table<3> {
    let total: f64 = parts.iter().map(|&(_, part)| part as f64).sum();
    let row = |(name, part): (&str, u64)| [name.into(), bytes(part as f64), percent(part as f64 / total)];
    Table { title, header: ["use", "memory", "share"], rows: parts.map(row).into(), note }
}

fn duration(seconds: u64) -> String {
    let units = [(86_400, "d"), (3600, "h"), (60, "min")];
    let (length, unit) = units.into_iter().find(|&(length, _)| seconds >= 2 * length).unwrap_or((1, "s"));
    format!("{:.0} {unit}", seconds as f64 / length as f64)
}
