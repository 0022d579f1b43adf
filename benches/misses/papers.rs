//! Raven and CARIS by their papers' methods, with the papers' ablations.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::cli::{self, simulate};
use crate::common::print_header;
use crate::peers::{Trace, named};

const CITI_SIZE: u64 = 100;
const CITI_TRAINING: u64 = 15_000;

fn citi(folder: &Path) -> Result<Vec<PathBuf>> {
    let folder = folder.join("citi");
    let files = std::fs::read_dir(&folder).with_context(|| format!("cannot list {}", folder.display()))?;
    files.map(|file| Ok(file?.path())).collect()
}

/// The mean of `metric` over the monthly traces, computed on two threads.
fn mean(months: &[PathBuf], metric: impl Fn(&Path) -> Result<f64> + Sync) -> Result<f64> {
    let sum = |months: &[PathBuf]| months.iter().map(|month| metric(month)).sum::<Result<f64>>();
    let (first, second) = months.split_at(months.len() / 2);
    let (first, second) = std::thread::scope(|scope| {
        let first = scope.spawn(|| sum(first));
        let second = sum(second);
        (first.join(), second)
    });
    Ok((first.ok().context("a thread panicked")?? + second?) / months.len() as f64)
}

fn on_citi(month: &Path, policy: &str, flags: &str) -> Result<f64> {
    Ok(simulate(month, [CITI_SIZE], &[policy], &format!("--warmup {CITI_TRAINING} {flags}"))?[0][0]
        .miss_ratio)
}

pub fn raven(folder: &Path) -> Result<()> {
    let months = citi(folder)?;
    let trained_ahead = |month: &Path, flags: &str| {
        let model = tempfile::NamedTempFile::new()?;
        let model = model.path().display();
        cli::output(
            "train raven",
            month,
            &format!("--out {model} --size {CITI_SIZE} --reads {CITI_TRAINING} {flags}"),
        )?;
        on_citi(month, "raven", &format!("--model {model} --tune raven.online=false"))
    };
    let lru = mean(&months, |month| on_citi(month, "lru", ""))?;
    print_header(&["citi", "miss ratio", "to `lru`"]);
    for (name, miss_ratio) in [
        ("`raven`, trained ahead and held still", mean(&months, |month| trained_ahead(month, ""))?),
        (
            "the same, without the survival term",
            mean(&months, |month| trained_ahead(month, "--tune raven.survival=false"))?,
        ),
        ("`raven`, online", mean(&months, |month| on_citi(month, "raven", ""))?),
        ("`forecast`", mean(&months, |month| on_citi(month, "forecast", ""))?),
        ("`s3-fifo`", mean(&months, |month| on_citi(month, "s3-fifo", ""))?),
    ] {
        println!("| {name} | {miss_ratio:.4} | {:.3} |", miss_ratio / lru);
    }
    println!();
    print_header(&["miss ratio", "`raven`", "`lru`", "`lfu`", "`hyperbolic`"]);
    for gaps in ["poisson", "uniform", "pareto"] {
        let row = simulate(
            format!("{gaps}-gaps:requests=100k"),
            [100],
            &["raven", "lru", "lfu", "hyperbolic"],
            "--warmup 50%",
        )?;
        println!(
            "| `{gaps}-gaps` |{}",
            row[0].iter().map(|outcome| format!(" {:.4} |", outcome.miss_ratio)).collect::<String>()
        );
    }
    Ok(())
}

pub fn caris(folder: &Path, traces: &[Trace]) -> Result<()> {
    let (months, web07) = (citi(folder)?, named(traces, "web07")?);
    let miss_ratios = |policy: &str, flags: &str| -> Result<Vec<f64>> {
        let on_web07 =
            simulate(&web07.path, web07.sizes(), &[policy], flags)?.into_iter().map(|row| row[0].miss_ratio);
        Ok([mean(&months, |month| on_citi(month, policy, flags))?].into_iter().chain(on_web07).collect())
    };
    let lru = miss_ratios("lru", "")?;
    print_header(&["misses, to `lru`", "citi", "web07 at 1%", "at 10%"]);
    for (name, policy, flags) in [
        ("`caris`", "caris", ""),
        ("no affinity filter", "caris", "--tune caris.affinity-filter=false"),
        ("no empty action", "caris", "--tune caris.empty-action=false"),
        ("no agent", "caris", "--tune caris.agent=false"),
        (
            "the paper's reward, discount and entropy",
            "caris",
            "--tune caris.reward=hit --tune caris.discount=0.99 --tune caris.entropy=1",
        ),
        ("`s3-fifo`", "s3-fifo", ""),
    ] {
        println!(
            "| {name} |{}",
            miss_ratios(policy, flags)?
                .iter()
                .zip(&lru)
                .map(|(ours, lru)| format!(" {:.3} |", ours / lru))
                .collect::<String>()
        );
    }
    let auroc = |trace: &Path, size: u64| -> Result<f64> {
        let model = tempfile::NamedTempFile::new()?;
        let report =
            cli::output("train caris", trace, &format!("--out {} --size {size}", model.path().display()))?;
        Ok(report.split_whitespace().last().unwrap_or_default().parse()?)
    };
    print!("| affinity AUROC on unseen requests | {:.3} |", mean(&months, |month| auroc(month, CITI_SIZE))?);
    web07.sizes().try_for_each(|size| auroc(&web07.path, size).map(|auroc| print!(" {auroc:.3} |")))?;
    println!();
    Ok(())
}
