//! Maps columns to fields, by header name or by a format's fixed order.

use anyhow::{Context, ensure};
use csv::ByteRecord;

use super::choices::Choices;
use super::cost_column::CostColumn;
use super::key::Key;
use super::lines::{Separator, width};
use super::names::{self, with_units};
use super::role::{Role, SIZE_UNITS, TIME_UNITS};
use super::values;
use crate::trace::{Operation, Record};

/// Column names, without case or punctuation, in order of priority.
#[rustfmt::skip]
const SIZE: &[&str] = &[
    "size", "objsize", "objectsize", "itemsize", "valuesize", "responsesize", "contentlength", "bytes", "length",
    "iosize",
];
const TIME: &[&str] = &["time", "timestamp", "ts", "optime", "relativeunix", "seconds", "datetime", "date"];

#[derive(Default)]
pub struct Columns {
    /// The number of columns.
    pub width: usize,
    pub key: Key,
    /// The key is never quoted, so any surplus fields are parts of it.
    key_has_separators: bool,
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
        Self { width: 3, time: Some((0, None)), key: Key::at(1), sizes: vec![(2, 1)], ..Self::default() }
    }

    pub fn twitter() -> Self {
        let (key_size, operation, ttl) = (Some(2), Some(5), Some(6));
        Self {
            width: 7,
            key_has_separators: true,
            key_size,
            sizes: vec![(3, 1)],
            operation,
            ttl,
            ..Self::time_key_size()
        }
    }

    /// Time in Windows's ticks, host, disk, operation, offset, size and latency.
    pub fn msr() -> Self {
        Self {
            width: 7,
            time: Some((0, Some(1e7))),
            operation: Some(3),
            key: Key { scope: vec![1, 2], ..Key::at(4) },
            sizes: vec![(5, 1)],
            ..Self::default()
        }
    }

    pub fn lis() -> Self {
        Self { width: 4, count: Some(1), counts_blocks: true, ..Self::default() }
    }

    /// `None` if no column is the key. Without a header, the names are empty.
    pub fn find(
        header: &ByteRecord,
        choices: &Choices,
        separator: Separator,
    ) -> anyhow::Result<Option<Self>> {
        let Some(key) = choices.key(header)? else { return Ok(None) };
        let names_for = |role| -> anyhow::Result<Vec<_>> {
            Ok(choices.header_for(role, header)?.iter().map(names::normalized).collect())
        };
        let first_of = |role, wanted: &[&str]| {
            names_for(role)
                .map(|names| wanted.iter().find_map(|wanted| names.iter().position(|name| name == wanted)))
        };
        let (size_names, cost_names) = (names_for(Role::Size)?, names_for(Role::Cost)?);
        let sizes = with_units(&size_names, SIZE, SIZE_UNITS);
        sizes.iter().try_for_each(|&(column, _)| names::ensure_unique(&size_names, column))?;
        let cost_header = choices.header_for(Role::Cost, header)?;
        let cost = CostColumn::find(&cost_header, &cost_names, separator, key.is_address(header));
        cost.iter().try_for_each(|cost| names::ensure_unique(&cost_names, cost.index))?;
        Ok(Some(Self {
            width: header.len(),
            key,
            sizes,
            key_size: first_of(Role::KeySize, &["keysize"])?,
            time: with_units(&names_for(Role::Time)?, TIME, TIME_UNITS).first().copied(),
            operation: first_of(Role::Operation, &["op", "operation", "optype", "command", "cmd"])?,
            ttl: first_of(Role::Ttl, &["ttl", "ttls", "ttlseconds"])?,
            cost,
            count: first_of(Role::Repeats, &["opcount"])?,
            ..Self::default()
        }))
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

    /// What each column is read as.
    pub fn describe(&self, header: Option<&ByteRecord>) -> String {
        let label = |column: usize| match header.map(|header| &header[column]) {
            None | Some(b"") => format!("column {}", column + 1),
            Some(name) => format!("`{}`", values::printable(name)),
        };
        let list =
            |columns: &[usize], glue| columns.iter().copied().map(label).collect::<Vec<_>>().join(glue);
        let cost = self.cost.map(CostColumn::describe).unwrap_or_default();
        let others = [
            ("key size", self.key_size),
            ("time", self.time.map(|(column, _)| column)),
            ("operation", self.operation),
            ("TTL", self.ttl),
            (&cost, self.cost.map(|cost| cost.index)),
            ("repeats", self.count),
        ];
        let others = self.sizes.iter().map(|&(column, _)| ("size", Some(column))).chain(others);
        let mut used: Vec<_> = self.key.columns().collect();
        let mut text = format!("reading {} as the key", list(&used, " + "));
        for (role, column) in others.filter_map(|(role, column)| Some((role, column?))) {
            text += &format!(", {} as the {role}", label(column));
            used.push(column);
        }
        let unused = |column: &usize| !used.contains(column);
        let ignored: Vec<_> = (0..self.width).filter(unused).collect();
        if !ignored.is_empty() {
            text += &format!("; ignoring {}", list(&ignored, ", "));
        }
        if !self.is_sized() {
            text += "; no column gives sizes";
        }
        let doubtful: Vec<_> = self.key.doubtful.iter().copied().filter(unused).collect();
        if !doubtful.is_empty() {
            let key: Vec<_> = doubtful
                .iter()
                .copied()
                .chain(self.key.columns())
                .map(|column| (column + 1).to_string())
                .collect();
            text += &format!(
                "; if {} tells objects apart, pass --columns key={}",
                list(&doubtful, " or "),
                key.join("+")
            );
        }
        if header.is_some() && !self.key.scope.is_empty() {
            text += &format!(
                "; for {} alone, pass --columns key={}",
                label(self.key.column),
                self.key.column + 1
            );
        }
        text
    }

    /// Puts together a key that was split at its own separators.
    pub fn rejoin_key(&self, row: &mut ByteRecord, separator: Separator) {
        if !self.key_has_separators || width(row) <= self.width {
            return;
        }
        let (fields, surplus) = (row.iter().collect::<Vec<_>>(), width(row) - self.width);
        // If the surplus is elsewhere, a number stands in the place of the command.
        if self.operation.is_some_and(|column| fields[column + surplus].len() > 2) {
            let (before, rest) = fields.split_at(self.key.column);
            let (key, after) = rest.split_at(surplus + 1);
            *row = [before, &[&key.join(&separator.byte())], after].concat().into();
        }
    }

    /// Returns the row's request, without its key, and its repeat count.
    pub fn read(&self, row: &ByteRecord) -> anyhow::Result<(Record<'static>, u32)> {
        ensure!(
            row.len() >= self.width && width(row) <= self.width,
            "expected {} fields, but found {}{}",
            self.width,
            row.len(),
            if row.len() > self.width { ": quote a field that holds the separator" } else { "" }
        );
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
