//! The status page: one self-contained document, with no scripts.

mod flash;
mod warm_up;

use std::collections::BTreeMap;
use std::time::Duration;

use crate::html::{self, bar, bytes, count, note, percent, section, table};
use crate::insight::{Counts, FamilyReport, MEMORY_FACTORS, Report};
use crate::plot::{InlineChart, Series};
use crate::server::{Server, StatsSnapshot};
use crate::store::Event;

const ROWS: usize = 8;
const FAMILY_ROWS: usize = 40;
/// An interval with fewer reads is merged into the next, since its ratios would be noise.
const MIN_READS: f64 = 200.0;
const NO_READS: &str = "<p>There have been too few reads so far.</p>";

pub fn render(server: &Server, shows_keys: bool) -> String {
    let (stats, policy, now) =
        (StatsSnapshot::take(server), server.eviction.load().policy.name, server.store.clock.now());
    let mut headlines = vec![
        ("items", count(stats.usage.items as u64)),
        ("saved by compression", bytes(stats.usage.savings.bytes() as f64)),
        ("evictions", count(stats.usage.removals.evicted)),
        ("connections", count(server.connections.open.len() as u64)),
    ];
    let mut sections = vec![
        section("Memory by purpose", &memory(server, &stats)),
        section("Learner", &learner(server)),
        section("Compression", &compression(server, &stats)),
    ];
    if let Some(flash) = &server.store.flash {
        sections.push(section("Flash", &flash::render(flash, &stats, now)));
    }
    match server.insight.as_ref().map(|insight| insight.report()) {
        None => {
            sections.push(section("Traffic", &note("<code>no-insight</code> is set, so none is sampled.")))
        }
        Some(mut report) => {
            report.hot_keys.age(now);
            let since = report
                .history
                .front()
                .filter(|_| report.history.len() > 2)
                .map(|&(_, counts)| counts)
                .unwrap_or_default();
            let hit_ratio = |misses: fn(&Counts) -> f64| percent(1.0 - share(misses, &since, &report.counts));
            headlines.splice(
                ..0,
                [
                    ("recent hit ratio", hit_ratio(|counts| counts.misses)),
                    ("with LRU, estimated", hit_ratio(|counts| counts.lru_misses)),
                ],
            );
            sections.splice(
                ..0,
                [
                    section("Hit ratio", &hit_ratios(&report, policy, now)),
                    section("Miss ratio by memory", &curve(&report, &since, server)),
                ],
            );
            sections.push(section("Hot keys", &hot_keys(&report, shows_keys)));
            let breakdown = report.breakdown();
            drop(report);
            let table = families(
                breakdown.with_memory(&server.store).families,
                server.eviction.load().policy.keeps_state,
            );
            sections.push(section("Key families", &table).replacen(
                "<section",
                r#"<section class="wide""#,
                1,
            ));
        }
    }
    sections.splice(..0, server.warm_up_reports().map(|report| section("Warm-up", &warm_up::render(report))));
    let headlines: String = headlines
        .iter()
        .map(|(name, value)| format!("<div><b>{value}</b><small>{name}</small></div>"))
        .collect();
    format!(
        include_str!("page.html"),
        style = html::STYLE,
        version = env!("CARGO_PKG_VERSION"),
        policy = policy,
        uptime = duration(now),
        headlines = headlines,
        sections = sections.concat()
    )
}

fn duration(seconds: u32) -> String {
    format!("{}", indicatif::HumanDuration(Duration::from_secs(seconds.into())))
}

fn share(misses: impl Fn(&Counts) -> f64, from: &Counts, to: &Counts) -> f64 {
    (misses(to) - misses(from)) / (to.reads - from.reads)
}

fn hit_ratios(report: &Report, policy: &str, now: u32) -> String {
    let mut samples: Vec<_> = report.history.iter().copied().collect();
    samples.dedup_by(|(_, later), (_, earlier)| later.reads - earlier.reads < MIN_READS);
    let [_, (start, _), _, ..] = samples[..] else { return NO_READS.into() };
    let span = now.saturating_sub(start).max(1);
    let line = |class, misses: fn(&Counts) -> f64| {
        let point = |pair: &[(u32, Counts)]| {
            (f64::from(pair[1].0 - start) / f64::from(span), 1.0 - share(misses, &pair[0].1, &pair[1].1))
        };
        Series { class, points: samples.windows(2).map(point).collect(), point_label: None }
    };
    let lines = [line("lru", |counts| counts.lru_misses), line("ours", |counts| counts.misses)];
    let x_labels = &[format!("{} ago", duration(span)), "now".into()];
    InlineChart { description: "Hit ratio over time", series: &lines, x_labels }.to_string()
        + &note(&format!(
            r#"<b class="ours">{policy}</b> as measured, and <b class="lru">LRU</b> simulated on the same traffic."#
        ))
}

fn curve(report: &Report, since: &Counts, server: &Server) -> String {
    if report.counts.reads - since.reads < MIN_READS {
        return NO_READS.into();
    }
    let last = MEMORY_FACTORS.len() - 1;
    let point = |size: usize| {
        (size as f64 / last as f64, share(|counts| counts.misses_by_memory[size], since, &report.counts))
    };
    let size = server.store.memory_limit() as u64
        + server.store.flash.as_ref().map_or(0, |flash| flash.segments.capacity());
    let ticks = MEMORY_FACTORS.map(|factor| bytes(factor * size as f64).replace(".00", ""));
    let series =
        &[Series { class: "ours", points: (0..=last).map(point).collect(), point_label: Some(percent) }];
    InlineChart { description: "Miss ratio by memory", series, x_labels: &ticks }.to_string()
        + &note(&format!(
            "Simulated with {} on recent traffic. Today's memory is in the middle.",
            report.curve.policy
        ))
}

fn memory(server: &Server, stats: &StatsSnapshot) -> String {
    let (purposes, limit) = (server.memory_by_purpose(&stats.usage), server.store.memory_limit());
    let free = limit.saturating_sub(purposes.iter().map(|(_, used)| used).sum());
    let row = |(purpose, used): (&str, usize)| {
        [purpose.into(), bytes(used as f64), bar(used as f64 / limit as f64)]
    };
    table(
        ["purpose", "size", &format!("of {}", bytes(limit as f64))],
        purposes.into_iter().chain([("free", free)]).map(row),
    )
}

fn learner(server: &Server) -> String {
    let eviction = server.eviction.load();
    if eviction.learner.memory() == 0 {
        return note(&format!("{} has no learner.", eviction.policy.name));
    }
    let counters = eviction.learner.counters();
    let rows = [
        ("state", if counters.runs.get() == 0 { "collecting samples" } else { "has a model" }.into()),
        ("runs", count(counters.runs.get())),
        ("working time", format!("{:.1} s", counters.seconds.get())),
        ("failures", count(counters.failures.get())),
        ("samples dropped", count(counters.dropped_samples.get())),
    ];
    table([eviction.policy.name, ""], rows.map(|(name, value)| [name.into(), value]))
}

fn compression(server: &Server, stats: &StatsSnapshot) -> String {
    if !server.config.compresses() {
        return note("It is off, by <code>--compress off</code> or <code>-M</code>.");
    }
    let (compression, savings) = (&server.store.compression, stats.usage.savings);
    let rows = [
        ("items compressed", percent(savings.items as f64 / stats.usage.items as f64)),
        ("their values, plain", bytes(savings.plain_bytes as f64)),
        ("as stored", bytes(savings.stored_bytes as f64)),
        ("dictionaries", count(compression.dictionaries.alive().len() as u64)),
        ("items waiting", count(server.store.compression_backlog(&stats.usage).0 as u64)),
        ("compressed by writes", count(stats.operations.get(Event::CompressedInline))),
        ("CPU time", format!("{:.1} s", compression.cpu_seconds())),
    ];
    table(["LZ4", ""], rows.map(|(name, value)| [name.into(), value]))
}

fn hot_keys(report: &Report, shows_keys: bool) -> String {
    let hottest = report.hot_keys.hottest(ROWS);
    if hottest.is_empty() {
        return note("No key stands out.");
    }
    let row = |(key, share): &(Box<[u8]>, f64)| {
        [if shows_keys { html::key(key) } else { "hidden".into() }, bar(*share)]
    };
    let hint = if shows_keys { String::new() } else { note("<code>--http-keys</code> shows the keys.") };
    table(["key", "of recent requests"], hottest.iter().map(row)) + &hint
}

fn families(reports: BTreeMap<String, FamilyReport>, keeps_state: bool) -> String {
    // A template that only leads to longer ones has counts from before those were learned.
    let is_prefix = |label: &str| {
        reports.keys().any(|other| other != label && other.starts_with(label.trim_end_matches('*')))
    };
    let mut shown: Vec<_> =
        reports.iter().filter(|(label, report)| report.memory > 0.0 || !is_prefix(label)).collect();
    shown.sort_by(|(_, one), (_, other)| other.memory.total_cmp(&one.memory));
    let rows = shown.into_iter().take(FAMILY_ROWS).map(|(label, report)| {
        let treatment = match report.state_memory / report.memory {
            _ if !keeps_state => "cache".into(),
            0.0..0.05 => "cache".into(),
            state @ 0.05..0.95 => format!("{:.0}% state", 100.0 * state),
            0.95.. => "state".into(),
            _ => "–".into(),
        };
        [
            html::key(label.as_bytes()),
            count(report.hits),
            count(report.misses),
            percent(report.hits as f64 / (report.hits + report.misses) as f64),
            bytes(report.memory),
            bytes(report.plain_bytes - report.stored_bytes),
            report.compression_ratio().map_or("–".into(), |ratio| format!("{ratio:.1}×")),
            report.eviction_age.map_or("–".into(), |age| {
                if age < 100.0 { format!("{age:.1} s") } else { duration(age as u32) }
            }),
            treatment,
        ]
    });
    let explanation = if keeps_state {
        "State stays at least as long as LRU would keep it. A family is state until its traffic shows that clients refill it."
    } else {
        "This policy may evict any item early, sessions and locks included."
    };
    table(
        [
            "family",
            "hits",
            "misses",
            "hit ratio",
            "memory",
            "saved",
            "compression",
            "evicted after",
            "treated as",
        ],
        rows,
    ) + &note(explanation)
}
