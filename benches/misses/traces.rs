//! The tables that simulate a folder's cases.

use anyhow::Result;

use crate::cli::simulate;
use crate::common::{policy_names, print_header};
use crate::peers::Trace;

const ITEM_BYTES: u64 = 200;

/// A geometric mean, which displays as a dash while it has no ratio.
#[derive(Clone, Copy, Default)]
struct Mean {
    sum_of_logs: f64,
    count: u32,
}

impl Mean {
    fn value(self) -> f64 {
        (self.sum_of_logs / f64::from(self.count)).exp()
    }

    /// Returns the ratio that it adds.
    fn add(&mut self, ratio: f64) -> f64 {
        self.sum_of_logs += ratio.ln();
        self.count += 1;
        ratio
    }
}

impl std::fmt::Display for Mean {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self.count {
            0 => write!(formatter, "–"),
            _ => write!(formatter, "{:.3}", self.value()),
        }
    }
}

/// Means over the unsized cases, the sized ones, and all.
#[derive(Clone, Copy, Default)]
struct Means([Mean; 3]);

impl Means {
    const KINDS: [&str; 3] = ["unsized cases", "sized cases", "cases"];

    fn add(&mut self, trace: &Trace, ratio: f64) -> f64 {
        self.0[usize::from(trace.is_sized)].add(ratio);
        self.0[2].add(ratio)
    }
}

pub fn against_the_best_peer(traces: &[Trace], policy: &str) -> Result<()> {
    print_header(&[
        "trace",
        "size",
        "miss ratio",
        "best peer",
        "its miss ratio",
        "to the best peer",
        "to LRU",
    ]);
    let (mut to_best, mut to_lru, mut faults) = (Means::default(), Means::default(), Vec::new());
    for trace in traces {
        for (case, row) in trace.cases.iter().zip(simulate(&trace.path, trace.sizes(), &[policy, "lru"], "")?)
        {
            let (name, size, ours, best) = (&trace.name, case.size, row[0].miss_ratio, case.best_peer()?);
            println!(
                "| {name} | {size} | {ours:.4} | {} | {:.4} | {:.3} | {:.3} |",
                best.policy,
                best.miss_ratio,
                to_best.add(trace, ours / best.miss_ratio),
                to_lru.add(trace, ours / row[1].miss_ratio)
            );
            faults.extend(case.peers.iter().filter(|peer| peer.is_faulty()).map(|peer| {
                format!("{} on {name} at {size}, with a miss ratio of {:.3}", peer.policy, peer.miss_ratio)
            }));
        }
    }
    for ((kind, to_best), to_lru) in Means::KINDS.iter().zip(to_best.0).zip(to_lru.0) {
        println!("| geometric mean of {} {kind} | | | | | {to_best} | {to_lru} |", to_best.count);
    }
    if !faults.is_empty() {
        println!("\nLeft out as faulty: {}.", faults.join("; "));
    }
    Ok(())
}

pub fn missed_bytes(traces: &[Trace], policy: &str) -> Result<()> {
    print_header(&["trace", "size", "byte miss ratio", "to the peer S3-FIFO", "to `s3-fifo`", "to `lru`"]);
    let [mut to_peer, mut to_own, mut to_lru] = [Mean::default(); 3];
    for trace in traces.iter().filter(|trace| trace.is_sized) {
        let rows = simulate(&trace.path, trace.sizes(), &[policy, "s3-fifo", "lru"], "--objective bytes")?;
        for (case, row) in trace.cases.iter().zip(rows) {
            let ours = row[0].byte_miss_ratio;
            println!(
                "| {} | {} | {ours:.4} | {:.3} | {:.3} | {:.3} |",
                trace.name,
                case.size,
                to_peer.add(ours / case.peer("s3-fifo")?.byte_miss_ratio),
                to_own.add(ours / row[1].byte_miss_ratio),
                to_lru.add(ours / row[2].byte_miss_ratio)
            );
        }
    }
    println!("| geometric mean | | | {to_peer} | {to_own} | {to_lru} |");
    Ok(())
}

pub fn with_metadata_charged(traces: &[Trace], policy: &str) -> Result<()> {
    print_header(&["trace", "bytes", "miss ratio", "to `s3-fifo`", "to `lru`"]);
    let flags = format!("--charge-metadata --item-size {ITEM_BYTES}");
    let [mut to_s3_fifo, mut to_lru] = [Mean::default(); 2];
    for trace in traces.iter().filter(|trace| !trace.is_sized) {
        let sizes = trace.sizes().map(|items| items * ITEM_BYTES);
        for row in simulate(&trace.path, sizes, &[policy, "s3-fifo", "lru"], &flags)? {
            let ours = row[0].miss_ratio;
            println!(
                "| {} | {} | {ours:.4} | {:.3} | {:.3} |",
                trace.name,
                row[0].size,
                to_s3_fifo.add(ours / row[1].miss_ratio),
                to_lru.add(ours / row[2].miss_ratio)
            );
        }
    }
    println!("| geometric mean | | | {to_s3_fifo} | {to_lru} |");
    Ok(())
}

/// Compares each policy with another implementation of it.
pub fn against_their_sources(traces: &[Trace]) -> Result<()> {
    print_header(&["policy", "peer", "cases", "lowest", "highest", "more than 2% above"]);
    for (policy, peer) in [("cacheus", "cacheus-authors"), ("lirs", "lirs"), ("lecar", "lecar")] {
        let mut ratios = Vec::new();
        for trace in traces.iter().filter(|trace| trace.cases.iter().all(|case| case.peer(peer).is_ok())) {
            for (case, row) in trace.cases.iter().zip(simulate(&trace.path, trace.sizes(), &[policy], "")?) {
                ratios.push((row[0].miss_ratio / case.peer(peer)?.miss_ratio, &trace.name, case.size));
            }
        }
        ratios.sort_by(|one, other| one.0.total_cmp(&other.0));
        let (Some(lowest), Some(highest)) = (ratios.first(), ratios.last()) else { continue };
        let above: Vec<_> = ratios
            .iter()
            .filter(|(ratio, ..)| *ratio > 1.02)
            .map(|(_, trace, size)| format!("{trace} at {size}"))
            .collect();
        println!(
            "| `{policy}` | {peer} | {} | {:.3} | {:.3} | {} |",
            ratios.len(),
            lowest.0,
            highest.0,
            above.join(", ")
        );
    }
    Ok(())
}

/// One policy's results, relative to `lru`.
#[derive(Clone, Copy, Default)]
struct Summary {
    misses: Mean,
    misses_on_short: Mean,
    bytes: [Mean; 2],
    time: Mean,
}

pub fn every_policy(traces: &[Trace], only: &str) -> Result<()> {
    /// These take a tenth of a millisecond a request, so they run on the short traces alone.
    const SLOW: [&str; 2] = ["raven", "caris"];
    const SHORT: [&str; 5] = ["web07", "sprite", "cpio", "tencent1326", "tencent2706"];
    /// Enough to make a learner's fixed memory negligible.
    const ITEMS: u64 = 200_000;
    let mut names = [policy_names()?, vec!["belady".into(), "belady-size".into()]].concat();
    names.retain(|name| name.contains(only));
    let mut summaries = vec![Summary::default(); names.len()];
    for trace in traces {
        let is_short = SHORT.contains(&trace.name.as_str());
        let runs = |name: &&String| is_short || !SLOW.contains(&name.as_str());
        let policies: Vec<_> = names.iter().filter(runs).map(String::as_str).chain(["lru"]).collect();
        for (column, objective) in
            ["hits", "bytes"].into_iter().enumerate().take(1 + usize::from(trace.is_sized && is_short))
        {
            for row in simulate(&trace.path, trace.sizes(), &policies, &format!("--objective {objective}"))? {
                let lru = row[policies.len() - 1];
                for ((_, summary), outcome) in
                    names.iter().zip(&mut summaries).filter(|(name, _)| runs(name)).zip(&row)
                {
                    if trace.is_sized && is_short {
                        summary.bytes[column].add(outcome.byte_miss_ratio / lru.byte_miss_ratio);
                    }
                    if column == 0 {
                        let ratio = summary.misses.add(outcome.miss_ratio / lru.miss_ratio);
                        if is_short {
                            summary.misses_on_short.add(ratio);
                            summary.time.add(outcome.ns_per_request / lru.ns_per_request);
                        }
                    }
                }
            }
        }
    }
    print_header(&[
        "policy",
        "misses, all cases",
        "short traces",
        "missed bytes",
        "with `--objective bytes`",
        "time",
        "bytes per item",
    ]);
    for (name, Summary { misses, misses_on_short, bytes: [for_hits, for_bytes], time }) in
        names.iter().zip(summaries)
    {
        let misses = if SLOW.contains(&name.as_str()) { Mean::default() } else { misses };
        let flags = "--tune raven.online=false --tune caris.online=false";
        let bytes = simulate("uniform:keys=4M,requests=2M,size=300", [300 * ITEMS], &[name], flags)?[0][0]
            .metadata_bytes
            / ITEMS;
        println!(
            "| `{name}` | {misses} | {misses_on_short} | {for_hits} | {for_bytes} | {:.1} | {bytes} |",
            time.value()
        );
    }
    Ok(())
}
