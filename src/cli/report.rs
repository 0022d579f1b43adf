//! Prints results as a table, CSV or JSON.

use std::io::{self, Write};

use anyhow::Context;

use crate::trace::HitCounts;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Output {
    Table,
    Csv,
    Json,
}

pub enum Cell {
    Text(String),
    /// Text that is aligned as a number is.
    Figure(String),
    Count(u64),
    /// A number, and its decimals.
    Decimal(f64, usize),
}

impl Cell {
    /// An exact half rounds up, whichever side of it the nearest float lies.
    pub fn ratio(ratio: f64) -> Self {
        Self::Decimal(ratio + f64::EPSILON, 5)
    }

    fn plain(&self) -> String {
        match self {
            Self::Text(text) | Self::Figure(text) => text.clone(),
            Self::Count(count) => count.to_string(),
            Self::Decimal(number, _) if !number.is_finite() => String::new(),
            Self::Decimal(number, decimals) => format!("{number:.decimals$}"),
        }
    }

    fn json(&self) -> String {
        match self {
            Self::Text(text) | Self::Figure(text) => serde_json::Value::from(text.as_str()).to_string(),
            Self::Decimal(number, _) if !number.is_finite() => "null".into(),
            _ => self.plain(),
        }
    }
}

/// Cells, each with its column's name.
pub type Row = Vec<(&'static str, Cell)>;

/// The backend time lost to misses. The cells are blank without `counts`.
pub fn cost_cells(counts: Option<&HitCounts>) -> Row {
    vec![
        ("miss_cost_seconds", Cell::Decimal(counts.map_or(f64::NAN, HitCounts::miss_cost_seconds), 6)),
        ("cost_miss_ratio", Cell::ratio(counts.map_or(f64::NAN, HitCounts::cost_miss_ratio))),
    ]
}

impl Output {
    /// A table has a line for each row, and JSON is an array.
    pub fn print_rows(self, rows: &[Row]) -> anyhow::Result<()> {
        print(&match self {
            Self::Table => table(rows),
            Self::Csv => csv(rows)?,
            Self::Json => format!("[\n  {}\n]\n", rows.iter().map(object).collect::<Vec<_>>().join(",\n  ")),
        })
    }

    /// A table has a line for each cell, and JSON is an object.
    pub fn print_row(self, row: Row) -> anyhow::Result<()> {
        let width = row.iter().map(|(name, _)| name.len()).max().unwrap_or(0);
        print(&match self {
            Self::Table => {
                row.iter().map(|(name, cell)| format!("{name:width$}  {}\n", cell.plain())).collect()
            }
            Self::Csv => csv(&[row])?,
            Self::Json => object(&row) + "\n",
        })
    }
}

/// A reader that has seen enough, such as `head`, is no failure.
pub fn print(text: &str) -> anyhow::Result<()> {
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        outcome => outcome.context("cannot write the results"),
    }
}

/// The columns' names, then each row.
fn grid(rows: &[Row]) -> Vec<Vec<String>> {
    let header = rows.first().map(|row| row.iter().map(|(name, _)| name.to_string()).collect());
    header
        .into_iter()
        .chain(rows.iter().map(|row| row.iter().map(|(_, cell)| cell.plain()).collect()))
        .collect()
}

pub fn table(rows: &[Row]) -> String {
    let grid = grid(rows);
    let pad = |(column, text): (usize, &String)| {
        let width = grid.iter().map(|line| line[column].chars().count()).max().unwrap_or(0);
        if let Cell::Text(_) = rows[0][column].1 {
            format!("{text:<width$}")
        } else {
            format!("{text:>width$}")
        }
    };
    grid.iter().map(|line| line.iter().enumerate().map(pad).collect::<Vec<_>>().join("  ") + "\n").collect()
}

fn csv(rows: &[Row]) -> anyhow::Result<String> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    grid(rows).iter().try_for_each(|line| writer.write_record(line))?;
    Ok(String::from_utf8(writer.into_inner()?)?)
}

fn object(row: &Row) -> String {
    let members: Vec<_> = row.iter().map(|(name, cell)| format!("\"{name}\": {}", cell.json())).collect();
    format!("{{{}}}", members.join(", "))
}
