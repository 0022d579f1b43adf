//! The tables that need no files.

use anyhow::{Result, ensure};

use crate::cli::simulate;
use crate::common::{median, print_header};

const ITEMS: [&str; 3] = ["2000", "10000", "30000"];
/// At the largest size a loop, and the keys of one phase of a shift, fit in the cache.
const PATTERNS: [(&str, [&str; 3]); 7] = [
    ("scan", ITEMS),
    ("loop:keys=20k", ITEMS),
    ("uniform:keys=50k", ITEMS),
    ("shift:keys=20k", ITEMS),
    ("shift:keys=20k,alpha=0", ITEMS),
    ("shift:keys=20k,size=32-1024", ["1MiB", "5MiB", "15MiB"]),
    ("phases", ITEMS),
];

const KV: &str = "kv:requests=3M";
const KV_SIZES: [&str; 3] = ["4MiB", "16MiB", "64MiB"];
const SIGNALS: [&str; 5] = ["use-prefix", "use-ttl", "use-time-left", "use-writes", "use-deletes"];

/// Cache items, requests, and the number of runs to take the median of.
const TIMED: [(u64, u64, usize); 2] = [(100_000, 5_000_000, 3), (10_000_000, 50_000_000, 1)];

pub fn patterns(policy: &str) -> Result<()> {
    print_header(&["generator", "size", "miss ratio", "`lru`", "ratio"]);
    for (trace, sizes) in PATTERNS {
        for (size, row) in sizes.iter().zip(simulate(trace, sizes, &[policy, "lru"], "")?) {
            let (ours, lru) = (row[0].miss_ratio, row[1].miss_ratio);
            println!("| `{trace}` | {size} | {ours:.4} | {lru:.4} | {:.3} |", ours / lru);
        }
    }
    Ok(())
}

pub fn signals(policy: &str) -> Result<()> {
    let miss_ratios = |policy, turned_off: &[&str]| -> Result<Vec<f64>> {
        let flags: String =
            turned_off.iter().map(|signal| format!(" --tune forecast.{signal}=false")).collect();
        Ok(simulate(KV, KV_SIZES, &[policy], &flags)?.iter().map(|row| row[0].miss_ratio).collect())
    };
    let with_all = miss_ratios(policy, &[])?;
    let print_row = |name: &str, ratios: &[f64]| {
        let cell =
            |(ratio, base): (&f64, &f64)| format!(" {ratio:.4} ({:+.1}%) |", 100.0 * (ratio / base - 1.0));
        println!("| {name} |{}", ratios.iter().zip(&with_all).map(cell).collect::<String>());
    };
    print_header(&[&[format!("miss ratio on `{KV}`").as_str()][..], &KV_SIZES].concat());
    print_row("every signal", &with_all);
    for signal in SIGNALS {
        print_row(&format!("`{signal}` off"), &miss_ratios(policy, &[signal])?);
    }
    print_row("all off", &miss_ratios(policy, &SIGNALS)?);
    for baseline in ["gdsf", "s3-fifo", "lru"] {
        print_row(&format!("`{baseline}`"), &miss_ratios(baseline, &[])?);
    }
    Ok(())
}

pub fn time_per_request(policy: &str) -> Result<()> {
    print_header(&["items", "generator", "miss ratio", "ns per request", "`lru`", "ratio"]);
    for (items, requests, rounds) in TIMED {
        let trace = format!("zipf:keys={}M,requests={}M", 10 * items / 1_000_000, requests / 1_000_000);
        let round = |_| Ok(simulate(&trace, [items], &[policy, "lru"], "--jobs 1")?.remove(0));
        let rows = (0..rounds).map(round).collect::<Result<Vec<_>>>()?;
        let miss_ratio = rows[0][0].miss_ratio;
        ensure!(miss_ratio * requests as f64 > 1.5 * items as f64, "{trace} evicts too little");
        let [ours, lru] =
            [0, 1].map(|column| median(rows.iter().map(|row| row[column].ns_per_request).collect()));
        println!("| {items} | `{trace}` | {miss_ratio:.3} | {ours:.0} | {lru:.0} | {:.2} |", ours / lru);
    }
    Ok(())
}
