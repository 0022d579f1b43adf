//! Finds the column of costs in a header, and reads its values.

use std::time::Duration;

use anyhow::{Context, ensure};
use csv::ByteRecord;

use super::lines::Separator;
use super::values::{parse_u64, printable};
use crate::trace::Cost;
use crate::trace::costs::PLAIN_UNIT;
use crate::units::{split_unit, time_unit};

/// Column names, without case or punctuation, in order of priority.
#[rustfmt::skip]
const NAMES: &[&str] = &[
    "cost", "misscost", "misspenalty", "misslatency", "misstime", "fillcost", "filllatency", "filltime", "refilltime",
    "fetchtime", "backendcost", "backendlatency", "backendtime",
];
/// Without a unit, these are a flag or a host.
const NAMES_WITH_UNIT: &[&str] = &["miss", "fill", "refill", "fetch", "backend"];
/// In a block trace this is the device's response time, for hits and misses alike.
const LATENCY: &str = "latency";

#[derive(Clone, Copy)]
pub struct CostColumn {
    pub index: usize,
    /// Of a value that states none.
    unit: Duration,
    /// Semicolons come from places that write a thousand as `1.000`.
    point_may_group: bool,
}

impl CostColumn {
    /// `names` are the header's, normalized.
    pub fn find(
        header: &ByteRecord,
        names: &[String],
        separator: Separator,
        is_block_trace: bool,
    ) -> Option<Self> {
        let mut stems = NAMES.iter().chain(NAMES_WITH_UNIT).chain((!is_block_trace).then_some(&LATENCY));
        let (index, unit) = stems.find_map(|stem| {
            names.iter().enumerate().find_map(|(index, name)| {
                let unit = match name.strip_prefix(stem)? {
                    suffix if suffix.is_empty() || (suffix == "s" && is_plural(&header[index])) => {
                        (!NAMES_WITH_UNIT.contains(stem)).then_some(PLAIN_UNIT)
                    }
                    suffix => time_unit(suffix.strip_prefix("in").unwrap_or(suffix)),
                };
                Some((index, unit?))
            })
        })?;
        Some(Self { index, unit, point_may_group: separator == Separator::Byte(b';') })
    }

    pub fn describe(self) -> String {
        let unit = match self.unit.as_nanos() {
            1 => "nanoseconds",
            1_000 => "microseconds",
            1_000_000 => "milliseconds",
            _ => "seconds",
        };
        format!("cost (a bare number is {unit})")
    }

    /// `None` if the row states no cost.
    pub fn read(self, row: &ByteRecord) -> anyhow::Result<Option<Cost>> {
        const UNKNOWN: [&[u8]; 7] = [b"", b"-", b"-1", b"NA", b"N/A", b"NaN", b"null"];
        let field = &row[self.index];
        if UNKNOWN.iter().any(|mark| mark.eq_ignore_ascii_case(field)) {
            return Ok(None);
        }
        let text = printable(field);
        let number = split_unit(&text).0;
        ensure!(
            !(may_be_grouped(number, ',') || (self.point_may_group && may_be_grouped(number, '.'))),
            "the cost `{text}` is ambiguous: write it with no thousands separator, and not with three decimals"
        );
        let text = if text.matches([',', '.']).count() == 1 { text.replace(',', ".") } else { text };
        Cost::parse(&text, self.unit).context("the cost")
    }
}

/// Tells `costs` from `cost_s` and `costS`.
fn is_plural(name: &[u8]) -> bool {
    matches!(name.trim_ascii(), [.., b'a'..=b'z', b's'] | [.., b'A'..=b'Z', b'S'])
}

/// Whether `mark` could separate thousands as well as decimals, as in `1,500`.
fn may_be_grouped(number: &str, mark: char) -> bool {
    number.split_once(mark).is_some_and(|(whole, rest)| {
        matches!(parse_u64(whole.as_bytes()), Some(1..1000))
            && rest.len() == 3
            && parse_u64(rest.as_bytes()).is_some()
    })
}
