//! The metrics that come from samples of the traffic.

use std::collections::BTreeMap;

use prometheus::Result;

use super::Scrape;
use crate::insight::sizing::{self, MissCounters};
use crate::insight::{Breakdown, Counts, FamilyReport, Insight, MEMORY_FACTORS, PrefixReport};
use crate::server::Server;

pub fn add(scrape: &Scrape, insight: &Insight, server: &Server) -> Result<()> {
    let mut report = insight.report();
    let ((_, recent), misses, breakdown) = (report.recent(), report.miss_counters(), report.breakdown());
    let (counts, hottest) = (report.counts, report.keys_by_requests.heaviest(1, server.store.clock.now()));
    drop(report);
    let Breakdown { families, prefixes } = breakdown.with_memory(&server.store);
    add_backend_time(scrape, &counts, &recent)?;
    add_curve(scrape, &counts, &recent, misses)?;
    add_families(scrape, &families)?;
    add_prefixes(scrape, &prefixes)?;
    scrape.gauges(
        "hottest_key_ratio",
        "The share of recent requests that the hottest key had.",
        [],
        [([], hottest.first().map_or(0.0, |key| key.share))],
    )?;
    scrape.gauge(
        "insight_memory_bytes",
        "Memory that these estimates take, beside the limit.",
        insight.runtime.memory(),
    )?;
    scrape.counter(
        "insight_dropped_samples_total",
        "Samples that the estimates had no time for.",
        insight.runtime.counters().dropped_samples.get(),
    )
}

fn add_backend_time(scrape: &Scrape, counts: &Counts, recent: &Counts) -> Result<()> {
    let seconds = |name, help, seconds| scrape.sums(name, help, [], [([], seconds)]);
    seconds("backend_seconds_total", "Time from misses to their fills.", counts.backend_seconds)?;
    seconds(
        "backend_saved_seconds_total",
        "Backend time saved by hits that LRU would have missed, estimated.",
        counts.saved_seconds.value,
    )?;
    seconds(
        "backend_lost_seconds_total",
        "Backend time spent on misses that LRU would have hit, estimated.",
        counts.lost_seconds.value,
    )?;
    scrape.gauges(
        "backend_gain_error_ratio",
        "How far the recent time saved, less that lost, may be off, as a share of the backend time.",
        [],
        [([], recent.gain().1 / recent.backend_seconds.max(f64::EPSILON))],
    )
}

fn add_curve(scrape: &Scrape, counts: &Counts, recent: &Counts, misses: MissCounters) -> Result<()> {
    scrape.counter(
        "simulated_reads_total",
        "Reads that the simulated misses are out of.",
        counts.reads as u64,
    )?;
    scrape.counter(
        "simulated_lru_misses_total",
        "Misses that LRU would have had in this memory.",
        misses.lru as u64,
    )?;
    let (factors, curve) = (MEMORY_FACTORS.map(|factor| factor.to_string()), sizing::curve(recent));
    let labels = || factors.iter().map(|factor| [factor.as_str()]);
    scrape.counters(
        "simulated_misses_total",
        "Misses with a multiple of this memory.",
        ["memory"],
        labels().zip(misses.by_memory.map(|misses| misses as u64)),
    )?;
    scrape.gauges(
        "curve_error_ratio",
        "How far the recent simulated miss ratio may be off. Absent while the curve is withheld.",
        ["memory"],
        labels().zip(curve.iter().flatten().map(|point| point.error)),
    )?;
    scrape.gauges(
        "curve_info",
        "Whether the simulated misses can be trusted: `shown`, or why they are withheld.",
        ["state"],
        [([curve.err().map_or("shown", sizing::Withheld::label)], 1.0)],
    )
}

fn add_prefixes(scrape: &Scrape, prefixes: &BTreeMap<String, PrefixReport>) -> Result<()> {
    let rows = |value: fn(&PrefixReport) -> f64| {
        prefixes.iter().map(move |(prefix, report)| ([prefix.as_str()], value(report).round()))
    };
    let counter = |name, help, value| scrape.sums(name, help, ["prefix"], rows(value));
    counter("prefix_hits_total", "Hits by key prefix, estimated.", |report| report.hits)?;
    counter("prefix_misses_total", "Misses by key prefix, estimated.", |report| report.misses)?;
    counter(
        "prefix_written_bytes_total",
        "Bytes of the items written by key prefix, estimated.",
        |report| report.written_bytes,
    )?;
    let memory = rows(|report| report.memory);
    scrape.gauges("prefix_memory_bytes", "Item memory by key prefix, estimated.", ["prefix"], memory)
}

fn add_families(scrape: &Scrape, families: &BTreeMap<String, FamilyReport>) -> Result<()> {
    let rows = || families.iter().map(|(family, report)| ([family.as_str()], report));
    let counter = |name, what, value: fn(&FamilyReport) -> f64| {
        let (name, help) = (format!("family_{name}_total"), format!("{what} by key family, estimated."));
        scrape.sums(&name, &help, ["family"], rows().map(|(family, report)| (family, value(report))))
    };
    let gauge = |name, help, value: fn(&FamilyReport) -> Option<f64>| {
        scrape.gauges(
            name,
            help,
            ["family"],
            rows().filter_map(|(family, report)| Some((family, value(report)?))),
        )
    };
    counter("hits", "Hits", |report| report.traffic.hits.round())?;
    counter("misses", "Misses", |report| report.traffic.misses.round())?;
    counter("read_bytes", "Bytes of the values read", |report| report.traffic.read_bytes.round())?;
    counter("written_bytes", "Bytes of the items written", |report| report.traffic.written_bytes.round())?;
    counter("backend_seconds", "Time from misses to their fills", |report| report.traffic.backend_seconds)?;
    counter("backend_saved_seconds", "Backend time saved against LRU", |report| {
        report.traffic.saved_seconds
    })?;
    counter("backend_lost_seconds", "Backend time lost against LRU", |report| report.traffic.lost_seconds)?;
    counter("state_evictions", "Evictions of state", |report| report.traffic.state_evictions.round())?;
    gauge("family_memory_bytes", "Item memory by key family, estimated.", |report| {
        Some(report.memory.round())
    })?;
    gauge("family_saved_bytes", "Bytes that compression saves by key family, estimated.", |report| {
        Some((report.plain_bytes - report.stored_bytes).round())
    })?;
    gauge(
        "family_compression_ratio",
        "A family's plain bytes over its stored bytes, estimated.",
        FamilyReport::compression_ratio,
    )?;
    gauge("family_state_ratio", "The share of a family's memory that is treated as state.", |report| {
        (report.memory > 0.0).then(|| report.state_memory / report.memory)
    })?;
    gauge("family_eviction_age_seconds", "Recent mean time from last access to eviction.", |report| {
        report.eviction_age
    })
}
