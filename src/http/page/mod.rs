//! The status page: one self-contained document, with no scripts.

mod advice;
mod backend;
mod charts;
mod families;
mod flash;
mod heaviest;
mod warm_up;

use std::sync::Arc;
use std::time::Duration;

use crate::html::{self, bar, bytes, count, note, percent, section, table, wide};
use crate::insight::{self, Insight, sizing};
use crate::server::{Server, StatsSnapshot};
use crate::store::Event;
use heaviest::Heaviest;

const ROWS: usize = 8;

#[derive(Default)]
struct Contents {
    headlines: Vec<(&'static str, String)>,
    sections: Vec<String>,
}

fn traffic(server: &Arc<Server>, insight: &Insight, heaviest: Heaviest) -> Contents {
    let (store, now, mut report) = (&server.store, heaviest.now, insight.report());
    let (since, recent) = report.recent();
    let mut headlines =
        backend::headlines(&recent, now.saturating_sub(since).max(1).into(), report.curve.is_lru);
    headlines.push(("recent hit ratio", percent(recent.hit_ratio())));
    let curve = sizing::curve(&recent);
    let on_size =
        curve.ok().and_then(|curve| insight::advice::on_size(&curve, report.curve.has_filled_half()));
    let from_report = [
        section(
            "Miss ratio by memory",
            &charts::miss_ratio(curve.as_ref().map(|curve| &curve[..]), report.curve.policy, store),
        ),
        section("Hit ratio", &charts::hit_ratio(&report, now)),
        section("Hot keys", &heaviest.by_requests(&mut report.keys_by_requests)),
        section("Keys by bandwidth", &heaviest.by_bytes("key", &mut report.keys_by_bytes)),
    ];
    let breakdown = report.breakdown();
    drop(report);
    let families = breakdown.with_memory(store).families;
    let keeps_state = server.eviction.load().policy.keeps_state;
    let by_family = [
        advice::render(server, insight, &families, on_size),
        section("Backend time", &backend::render(&families)),
        section("Key families", &families::render(&families, keeps_state)),
    ];
    let [advice, backend, families] = by_family.map(wide);
    Contents {
        headlines,
        sections: [advice, backend].into_iter().chain(from_report).chain([families]).collect(),
    }
}

pub fn render(server: &Arc<Server>, shows_keys: bool) -> String {
    let (stats, policy, now) =
        (StatsSnapshot::take(server), server.eviction.load().policy.name, server.store.clock.now());
    let heaviest = Heaviest { shows_keys, now };
    let Contents { mut headlines, mut sections } = match &server.insight {
        Some(insight) => traffic(server, insight, heaviest),
        None => Contents {
            sections: vec![section("Traffic", &note("<code>no-insight</code> is set, so none is sampled."))],
            ..Contents::default()
        },
    };
    headlines.extend([
        ("items", count(stats.usage.items as u64)),
        ("saved by compression", bytes(stats.usage.savings.bytes() as f64)),
        ("evictions", count(stats.usage.removals.evicted)),
    ]);
    let clients = heaviest.by_bytes("address", &mut server.connections.bytes_by_client.lock())
        + &note(&format!("Open connections: {}.", count(server.connections.open.len() as u64)));
    sections.extend([
        section("Clients by bandwidth", &clients),
        section("Largest items", &heaviest.by_memory(&server.store)),
        section("Memory by purpose", &memory(server, &stats)),
        section("Compression", &compression(server, &stats)),
        section("Learner", &learner(server)),
    ]);
    sections.extend(
        server.store.flash.as_ref().map(|flash| section("Flash", &flash::render(flash, &stats, now))),
    );
    sections.splice(
        ..0,
        server.warm_up_reports().map(|report| wide(section("Warm-up", &warm_up::render(report)))),
    );
    format!(
        include_str!("page.html"),
        style = html::STYLE,
        version = env!("CARGO_PKG_VERSION"),
        policy = policy,
        uptime = duration(now),
        headlines = html::headlines(headlines),
        sections = sections.concat()
    )
}

fn duration(seconds: u32) -> String {
    format!("{}", indicatif::HumanDuration(Duration::from_secs(seconds.into())))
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
