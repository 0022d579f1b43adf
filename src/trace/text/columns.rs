//! Maps columns to fields, by header name or by a format's fixed order.

use anyhow::{Context, ensure};
use csv::ByteRecord;

use super::cost_column::CostColumn;
use super::lines::Separator;
use super::values;
use crate::trace::{Operation, Record};
use crate::units::{KIB, MIB};

/// Column names, without case or punctuation, in order of priority.
#[rustfmt::skip]
const KEY: &[&str] = &[
    "key", "cachekey", "anonymizedkey", "objid", "objectid", "object", "obj", "itemid", "item", "hashedhostpathquery",
    "hashedpathquery", "url", "uri", "path", "lbn", "lba", "block", "offset", "id",
];
const BLOCK_ADDRESS: &[&str] = &["lbn", "lba", "block", "offset"];
#[rustfmt::skip]
const SIZE: &[&str] = &[
    "size", "objsize", "objectsize", "itemsize", "valuesize", "responsesize", "contentlength", "bytes", "length",
];
const TIME: &[&str] = &["time", "timestamp", "ts", "optime", "relativeunix", "seconds", "datetime", "date"];
const SIZE_UNITS: &[(&str, u64)] =
    &[("", 1), ("b", 1), ("byte", 1), ("bytes", 1), ("kb", KIB), ("kib", KIB), ("mb", MIB), ("mib", MIB)];
const TIME_UNITS: &[(&str, Option<f64>)] = &[
    ("", None),
    ("utc", None),
    ("s", Some(1.0)),
    ("sec", Some(1.0)),
    ("seconds", Some(1.0)),
    ("milliseconds", Some(1e3)),
    ("microseconds", Some(1e6)),
    ("nanoseconds", Some(1e9)),
    ("ms", Some(1e3)),
    ("us", Some(1e6)),
    ("ns", Some(1e9)),
];

#[derive(Default)]
pub struct Columns {
    /// The number of columns.
    pub width: usize,
    key: usize,
    /// The columns that name the disk, if the key is an offset in one of several.
    pub volume: Vec<usize>,
    /// Size columns with their units. The first with a known value is used.
    sizes: Vec<(usize, u64)>,
    key_size: Option<usize>,
    time: Option<(usize, Option<f64>)>,
    operation: Option<usize>,
    ttl: Option<usize>,
    cost: Option<CostColumn>,
    /// The column with the row's repeat count.
    count: Option<usize>,
    /// The key is a block's number, and the row's requests are for successive blocks.
    pub counts_blocks: bool,
}

impl Columns {
    pub fn keys() -> Self {
        Self { width: 1, ..Self::default() }
    }

    pub fn time_key_size() -> Self {
        Self { width: 3, time: Some((0, None)), key: 1, sizes: vec![(2, 1)], ..Self::default() }
    }

    pub fn twitter() -> Self {
        let (key_size, operation, ttl) = (Some(2), Some(5), Some(6));
        Self { width: 7, key_size, sizes: vec![(3, 1)], operation, ttl, ..Self::time_key_size() }
    }

    /// Time in Windows's ticks, host, disk, operation, offset, size and latency.
    pub fn msr() -> Self {
        Self {
            width: 7,
            time: Some((0, Some(1e7))),
            operation: Some(3),
            key: 4,
            volume: vec![1, 2],
            sizes: vec![(5, 1)],
            ..Self::default()
        }
    }

    pub fn lis() -> Self {
        Self { width: 4, count: Some(1), counts_blocks: true, ..Self::default() }
    }

    /// `None` if the header has no key column.
    pub fn from_header(header: &ByteRecord, separator: Separator) -> anyhow::Result<Option<Self>> {
        let names: Vec<String> = header.iter().map(normalized_name).collect();
        let named = |wanted: &str| names.iter().position(|name| name == wanted);
        let first_of = |wanted: &[&str]| wanted.iter().find_map(|name| named(name));
        let Some(key) = first_of(KEY) else { return Ok(None) };
        let columns = Self {
            volume: Vec::new(),
            width: super::lines::width(header),
            key,
            sizes: with_units(&names, SIZE, SIZE_UNITS).collect(),
            key_size: named("keysize"),
            time: with_units(&names, TIME, TIME_UNITS).next(),
            operation: first_of(&["op", "operation", "optype", "command", "cmd"]),
            ttl: first_of(&["ttl", "ttls", "ttlseconds"]),
            cost: CostColumn::find(header, &names, separator, BLOCK_ADDRESS.contains(&&*names[key])),
            count: named("opcount"),
            counts_blocks: false,
        };
        let cost = columns.cost.map(|cost| cost.index);
        for used in columns.sizes.iter().map(|(column, _)| *column).chain([key]).chain(cost) {
            ensure!(!names[used + 1..].contains(&names[used]), "two columns are named `{}`", names[used]);
        }
        Ok(Some(columns))
    }

    pub fn is_sized(&self) -> bool {
        !self.sizes.is_empty()
    }

    pub fn is_timed(&self) -> bool {
        self.time.is_some()
    }

    pub fn has_costs(&self) -> bool {
        self.cost.is_some()
    }

    /// What each of a header's columns is read as.
    pub fn describe(&self, header: &ByteRecord) -> String {
        let time = self.time.map(|(column, _)| column);
        let cost = self.cost.map(CostColumn::describe).unwrap_or_default();
        let fields = [
            ("key", Some(self.key)),
            ("key size", self.key_size),
            ("time", time),
            ("operation", self.operation),
            ("TTL", self.ttl),
            (&cost, self.cost.map(|cost| cost.index)),
            ("repeats", self.count),
        ];
        let fields = fields.into_iter().chain(self.sizes.iter().map(|&(column, _)| ("size", Some(column))));
        let (mut used, mut ignored) = (Vec::new(), Vec::new());
        for (column, name) in header.iter().map(values::printable).enumerate().take(self.width) {
            match fields.clone().find(|&(_, chosen)| chosen == Some(column)) {
                Some((field, _)) => used.push(format!("`{name}` as the {field}")),
                None => ignored.push(format!("`{name}`")),
            }
        }
        let sizes = if self.is_sized() { "" } else { "; no column gives sizes" };
        let ignored =
            if ignored.is_empty() { String::new() } else { format!("; ignoring {}", ignored.join(", ")) };
        format!("reading {}{ignored}{sizes}", used.join(", "))
    }

    pub fn key<'a>(&self, row: &'a ByteRecord) -> &'a [u8] {
        &row[self.key]
    }

    /// Returns the row's request, without its key, and its repeat count.
    pub fn read(&self, row: &ByteRecord) -> anyhow::Result<(Record<'static>, u32)> {
        ensure!(
            row.len() >= self.width && super::lines::width(row) <= self.width,
            "expected {} fields, but found {}",
            self.width,
            row.len()
        );
        ensure!(!self.key(row).is_empty(), "the key is empty");
        let count = |column: Option<usize>, what, default| match column.map(|column| &row[column]) {
            None | Some(b"") => Ok(default),
            Some(field) => values::count(field, what),
        };
        let mut record = Record::read_of(b"");
        record.ttl = count(self.ttl, "TTL", 0)?;
        if let Some((column, per_second)) = self.time {
            record.seconds = values::seconds(&row[column], per_second)?;
        }
        if let Some(column) = self.operation {
            record.operation = values::operation(&row[column])?;
        }
        if let Some(column) = self.cost {
            record.cost = column.read(row)?;
        }
        if self.is_sized() {
            let known =
                self.sizes.iter().find_map(|&(column, unit)| values::size(&row[column], unit).transpose());
            let size = known.transpose()?.or((record.operation == Operation::Delete).then_some(0));
            let size = size.context("the size is missing")?;
            // Key-value traces record a read of a nonexistent key with value size 0.
            if size == 0 && self.key_size.is_some() && record.operation == Operation::Read {
                record.operation = Operation::Probe;
            }
            record.size = size.saturating_add(count(self.key_size, "key size", 0)?);
        }
        Ok((record, count(self.count, "count", 1)?))
    }
}

fn normalized_name(field: &[u8]) -> String {
    // Without its first letter, `µs` would be seconds. The byte ends µ or μ in UTF-8, and is µ in Latin-1.
    let is_micro = |at: usize| matches!(field[at..], [0xb5 | 0xbc, b's' | b'S', ..]);
    (0..field.len())
        .map(|at| if is_micro(at) { 'u' } else { field[at].to_ascii_lowercase() as char })
        .filter(char::is_ascii_alphanumeric)
        .collect()
}

/// The columns named by one of `wanted` followed by one of `units`, as in `size_kb` or `size in bytes`.
fn with_units<U: Copy>(
    names: &[String],
    wanted: &[&str],
    units: &[(&str, U)],
) -> impl Iterator<Item = (usize, U)> {
    wanted.iter().flat_map(move |stem| {
        units.iter().filter_map(move |&(suffix, unit)| {
            Some((
                names.iter().position(|name| {
                    name.strip_prefix(stem).map(|rest| rest.strip_prefix("in").unwrap_or(rest))
                        == Some(suffix)
                })?,
                unit,
            ))
        })
    })
}
