//! `forecached inspect`

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::builder::{PathBufValueParser, TypedValueParser};
use indicatif::{ProgressBar, ProgressStyle};

use super::report::{Cell, Output, Row, print, table};
use crate::client::CredentialArgs;
use crate::config::SourceAddress;
use crate::inspect::view::{self, Table};
use crate::inspect::{self, Options, Report};
use crate::units::{KIB, MIB, parse_bytes, parse_duration};

#[derive(clap::Args)]
pub struct Args {
    /// HOST:PORT, tls:HOST:PORT, or the path of a Unix socket
    server: SourceAddress,
    /// How to print the report; csv has only the families
    #[arg(long, value_enum, ignore_case = true, default_value_t = Output::Table)]
    output: Output,
    /// Also write the report as one HTML file
    #[arg(long, value_name = "FILE.html", value_parser = PathBufValueParser::new().try_map(html_path))]
    html: Option<PathBuf>,
    /// Number the families, in place of showing the words that their keys share
    #[arg(long)]
    hide_labels: bool,
    /// The values to read and compress, in MiB or with a unit; 0 reads none
    #[arg(long, value_name = "SIZE", default_value = "32", value_parser = |text: &str| parse_bytes(text, MIB))]
    sample: u64,
    /// What is read of them in a second, in MiB or with a unit
    #[arg(long, value_name = "SIZE", default_value = "4", value_parser = rate)]
    rate: u64,
    /// How long to wait while the server's crawler is busy
    #[arg(long, value_name = "SECONDS", default_value = "60")]
    #[arg(value_parser = |text: &str| parse_duration(text, Duration::from_secs(1)))]
    wait: Duration,
    #[command(flatten)]
    credentials: CredentialArgs,
}

fn rate(text: &str) -> Result<u64> {
    Some(parse_bytes(text, MIB)?).filter(|&bytes| bytes >= KIB).context("it must be at least 1 KiB")
}

/// Checked before the server is put to any work.
fn html_path(path: PathBuf) -> Result<PathBuf> {
    ensure!(path.file_name().is_some() && !path.is_dir(), "it must name a file");
    ensure!(path.with_file_name(".").is_dir(), "its folder does not exist");
    Ok(path)
}

pub fn run(args: &Args) -> Result<()> {
    let options = Options {
        server: args.server.clone(),
        credentials: args.credentials.load(std::slice::from_ref(&args.server))?,
        sample_bytes: args.sample,
        rate: args.rate,
        wait: args.wait,
        hides_labels: args.hide_labels,
    };
    let progress = ProgressBar::no_length()
        .with_style(ProgressStyle::with_template("{spinner} {msg} {wide_bar} {percent:>3}%")?);
    progress.enable_steady_tick(Duration::from_millis(100));
    let report = inspect::run(&options, &progress);
    progress.finish_and_clear();
    let report = report.with_context(|| format!("cannot inspect {}", args.server))?;
    print(&match args.output {
        Output::Table => text(&report),
        Output::Csv => csv(&report)?,
        Output::Json => serde_json::to_string_pretty(&report)? + "\n",
    })?;
    let Some(path) = &args.html else { return Ok(()) };
    std::fs::write(path, inspect::page(&report)).with_context(|| format!("cannot write {}", path.display()))
}

fn csv(report: &Report) -> Result<String> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    report.families.iter().try_for_each(|family| writer.serialize(family))?;
    Ok(String::from_utf8(writer.into_inner()?)?)
}

fn text(report: &Report) -> String {
    let headlines = view::headlines(report).into_iter().map(|(name, figure)| format!("{name:23}{figure}\n"));
    let caveats = report.caveats.iter().map(|caveat| format!("- {caveat}\n"));
    let parts = [
        Some(format!("{}\n{}", view::subtitle(report), headlines.collect::<String>())),
        Some(section(view::families(report))),
        view::slabs(report).map(section),
        Some(section(view::need(report))),
        Some(format!("{}\n{}", view::CAVEATS_TITLE, caveats.collect::<String>())),
    ];
    parts.into_iter().flatten().collect::<Vec<_>>().join("\n")
}

fn section<const N: usize>(Table { title, header, rows, note }: Table<N>) -> String {
    let cell = |(column, text)| if column == 0 { Cell::Text(text) } else { Cell::Figure(text) };
    let row = |texts: [String; N]| header.into_iter().zip(texts.into_iter().enumerate().map(cell)).collect();
    format!("{title}\n{}{note}\n", table(&rows.into_iter().map(row).collect::<Vec<Row>>()))
}
