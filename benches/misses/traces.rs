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
            count => write!(formatter, "{:.3}", (self.sum_of_logs / f64::from(count)).exp()),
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

pub fn every_policy(traces: &[Trace]) -> Result<()> {
    let names = [policy_names()?, vec!["belady".into(), "belady-size".into()]].concat();
    let policies: Vec<_> = names.iter().map(String::as_str).collect();
    let with_lru = [&policies[..], &["lru"]].concat();
    let mut misses = vec![Means::default(); policies.len()];
    let mut bytes = vec![[Mean::default(); 2]; policies.len()];
    for trace in traces {
        let objectives = if trace.is_sized { &["hits", "bytes"][..] } else { &["hits"] };
        for (column, &objective) in objectives.iter().enumerate() {
            for row in simulate(&trace.path, trace.sizes(), &with_lru, &format!("--objective {objective}"))? {
                let lru = row[policies.len()];
                for ((outcome, misses), bytes) in row.iter().zip(&mut misses).zip(&mut bytes) {
                    if objective == "hits" {
                        misses.add(trace, outcome.miss_ratio / lru.miss_ratio);
                    }
                    if trace.is_sized {
                        bytes[column].add(outcome.byte_miss_ratio / lru.byte_miss_ratio);
                    }
                }
            }
        }
    }
    print_header(&[
        "policy",
        "misses, unsized cases",
        "sized cases",
        "all cases",
        "missed bytes, sized cases",
        "with `--objective bytes`",
    ]);
    for ((policy, Means([plain, sized, all])), [for_hits, for_bytes]) in
        policies.iter().zip(misses).zip(bytes)
    {
        println!("| `{policy}` | {plain} | {sized} | {all} | {for_hits} | {for_bytes} |");
    }
    Ok(())
}
