//! `forecached replay`

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, ensure};
use clap::{ArgGroup, value_parser};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::report::{Cell, Output, Row, cost_cells};
use crate::replay::{self, Items, Options, Pace, Report};
use crate::trace::{Reading, SizeRange};
use crate::units::{GIB, parse_bytes};

/// Less than this is small beside the shortest TTL.
const MAX_LAG: Duration = Duration::from_millis(250);

#[derive(clap::Args)]
#[command(group = ArgGroup::new("destination").required(true).args(["server", "to_memtier"]))]
pub struct Args {
    /// A file, `-` for standard input, or a generator as for `simulate`, with
    /// parameters as in `zipf:keys=100000,requests=1000000,alpha=0.9`
    trace: String,
    /// Any server that speaks memcached's text protocol
    #[arg(long, value_name = "HOST:PORT")]
    server: Option<String>,
    /// Write the trace's items for memtier_benchmark's --data-import, in place of playing them
    #[arg(long, value_name = "FILE")]
    to_memtier: Option<PathBuf>,
    #[command(flatten)]
    reading: Reading,
    /// The size of an unsized trace's values, or a range, such as 32-1024, from which each key draws one
    #[arg(long, value_name = "BYTES", default_value = "100", alias = "item-size")]
    value_size: SizeRange,
    /// Files or folders of real values, to send in place of random ones: see docs/traces.md
    #[arg(long, value_name = "PATH", num_args = 1.., conflicts_with_all = ["to_memtier", "value_size"])]
    values: Vec<PathBuf>,

    /// Larger values are not sent
    #[arg(long, value_name = "BYTES", default_value = "1MiB", value_parser = value_limit)]
    max_value_size: u32,
    /// Interleave this many copies of the trace, which share no key
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u32).range(1..))]
    copies: u32,
    /// Connections to spread the keys over; each key keeps to one [default: one for each thread]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=10_000))]
    connections: Option<u16>,

    /// Threads that share the connections
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u16).range(1..=256))]
    threads: u16,

    /// Play the trace by its own times, this many times as fast, and shorten its TTLs alike
    #[arg(long, value_name = "FACTOR", value_parser = speed, conflicts_with_all = ["rate", "to_memtier"])]
    speed: Option<f64>,

    /// The most requests in flight on each connection
    #[arg(long, value_name = "N", default_value_t = 32, value_parser = value_parser!(u16).range(1..=1024))]
    pipeline: u16,
    /// Send at most this many requests in a second [default: as many as the server answers]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    rate: Option<u32>,
    /// Fill each miss at once, and not after the cost that the trace gives it; the cost is still reported
    #[arg(long, conflicts_with = "to_memtier")]
    instant_fills: bool,
    /// Requests to play before counting
    #[arg(long, value_name = "REQUESTS", default_value_t = 0)]
    warmup: u64,
    /// How long the server may take to accept the connection, or to answer a batch
    #[arg(long, value_name = "SECONDS", default_value = "10", value_parser = seconds)]
    timeout: Duration,
    /// Fixes a generator's random choices
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// How to print the results
    #[arg(long, value_enum, ignore_case = true, default_value_t = Output::Table)]
    output: Output,
}

fn value_limit(text: &str) -> anyhow::Result<u32> {
    let bytes = parse_bytes(text, 1)?;
    ensure!((1..=GIB).contains(&bytes), "write a size from 1 byte to 1 GiB");
    Ok(bytes as u32)
}

fn speed(text: &str) -> anyhow::Result<f64> {
    let speed = text.trim_end_matches('x').parse().ok().filter(|speed| (0.001..=1e6).contains(speed));
    speed.context("write a factor from 0.001 to 1000000, such as 1 or 60")
}

fn seconds(text: &str) -> anyhow::Result<Duration> {
    let seconds =
        text.trim_end_matches('s').parse().ok().filter(|seconds| (0.001..=86_400.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).context("write a number of seconds from 0.001 to 86400")
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let source = args.reading.source(&args.trace, args.seed)?;
    let trace = source.open()?;
    trace.report_columns();
    ensure!(
        trace.is_timed() || args.speed.is_none(),
        "{source} has no times, so it cannot be played at a --speed: use --rate"
    );
    let has_costs = trace.has_costs();
    let mut items =
        Items::new(trace, args.value_size, args.copies, replay::records::read(&args.values)?.leak());
    let name = ("trace", Cell::Text(source.name().into()));
    if let Some(path) = &args.to_memtier {
        let is_trace =
            path.canonicalize().is_ok_and(|path| Path::new(&args.trace).canonicalize().ok() == Some(path));
        ensure!(!is_trace, "--to-memtier would overwrite the trace {source}");
        let exported = replay::export(items, path, args.max_value_size)?;
        let counts = [("items", Cell::Count(exported.items)), ("too_large", Cell::Count(exported.too_large))];
        return args.output.print_row([name].into_iter().chain(counts).collect());
    }
    let connections = args.connections.unwrap_or(args.threads);
    ensure!(
        args.threads <= connections,
        "--threads is {}, but may be at most --connections, which is {connections}",
        args.threads
    );
    let at_rate = args.rate.map(|per_second| Pace::Rate { per_second, batch: args.pipeline.into() });
    items.pace = args.speed.map(Pace::Speed).or(at_rate).unwrap_or(Pace::Unlimited);
    items.delays_fills = !args.instant_fills;
    let options = Options {
        server: args.server.context("name a --server")?,
        pipeline: args.pipeline.into(),
        connections: connections.into(),
        threads: args.threads.into(),
        timeout: args.timeout,
        warmup: args.warmup,
        max_value_size: args.max_value_size,
        measures_lag: args.speed.is_some(),
    };
    let style = ProgressStyle::with_template("{spinner} {human_pos} requests in {elapsed}")?;
    let report = replay::run(
        items,
        &options,
        &ProgressBar::no_length().with_style(style).with_finish(ProgressFinish::AndClear),
    )?;
    if report.lag > MAX_LAG {
        eprintln!(
            "forecached: warning: requests were up to {:.1?} behind the trace's times, so items may have expired early",
            report.lag
        );
    }
    let mut row: Row = [name].into_iter().chain(report_row(&report)).collect();
    if has_costs {
        row.extend(cost_cells(Some(&report.counts)));
    }
    args.output.print_row(row)
}

fn report_row(report: &Report) -> Row {
    let (Report { counts, refused, latency, .. }, elapsed) = (report, report.elapsed());
    let microseconds = |quantile| Cell::Decimal(latency.value_at_quantile(quantile) as f64 / 1e3, 1);
    vec![
        ("requests", Cell::Count(counts.requests)),
        ("hits", Cell::Count(counts.reads - counts.misses)),
        ("misses", Cell::Count(counts.misses)),
        ("hit_ratio", Cell::ratio(1.0 - counts.miss_ratio())),
        ("byte_hit_ratio", Cell::ratio(1.0 - counts.byte_miss_ratio())),
        ("refused_writes", Cell::Count(*refused)),
        ("seconds", Cell::Decimal(elapsed.as_secs_f64(), 3)),
        ("requests_per_second", Cell::Decimal(counts.requests as f64 / elapsed.as_secs_f64(), 0)),
        ("latency_p50_us", microseconds(0.5)),
        ("latency_p90_us", microseconds(0.9)),
        ("latency_p99_us", microseconds(0.99)),
        ("latency_p999_us", microseconds(0.999)),
        ("latency_max_us", microseconds(1.0)),
    ]
}
