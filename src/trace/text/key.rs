//! Finds the columns that identify an object, and joins them into its key.

use anyhow::ensure;
use csv::ByteRecord;

use super::names;
use super::values::{is_rounded, parse_u64, printable};

/// Column names, without case or punctuation, in order of priority.
#[rustfmt::skip]
const NAMES: &[&str] = &[
    "key", "cachekey", "anonymizedkey", "objid", "objectid", "object", "obj", "itemid", "item", "hashedhostpathquery",
    "hashedpathquery", "url", "uri",
];
const SURE_ADDRESSES: &[&str] = &["lbn", "lba", "block", "offset", "iooffset"];
/// Beside an `id` or a `path`, these may mean something else.
const LIKELY_ADDRESSES: &[&str] = &["blockid", "blocknumber", "sector"];
/// Beside an address, these are its file and the number of the row.
const LAST_RESORTS: &[&str] = &["path", "id"];
const WEB_PATHS: &[&str] = &["url", "uri", "path", "hashedpathquery"];

/// Each of these has keys of its own.
const SPACES: &[&str] = &[
    "volume",
    "vol",
    "disk",
    "lun",
    "asu",
    "namespace",
    "keyspace",
    "tenant",
    "bucket",
    "database",
    "table",
];
const HOSTS: &[&str] = &["host", "vhost", "domain"];
/// Each of these has addresses of its own. Beside another kind of key, it may be the client or the cache.
#[rustfmt::skip]
const PLACES: &[&str] = &[
    "device", "dev", "drive", "major", "minor", "partition", "pool", "server", "node", "machine", "vm", "shard",
    "rsshard", "file", "inode", "path", "filepath",
];
/// These are a part of some keys, and never joined unasked.
const QUALIFIERS: &[&str] = &["id", "query", "version"];
const ENDINGS: &[&str] = &["", "id", "uuid", "name", "number", "num", "no", "index"];

#[derive(Default)]
pub struct Key {
    /// The columns that say where the key is, such as a host and a disk.
    pub scope: Vec<usize>,
    pub column: usize,
    /// The columns that are left out, though they may tell objects apart.
    pub doubtful: Vec<usize>,
    /// The columns in which a word is a mistake, such as `NaN` or a row of totals.
    pub numeric: Vec<usize>,
}

impl Key {
    pub fn at(column: usize) -> Self {
        Self { column, ..Self::default() }
    }

    pub fn find(header: &ByteRecord) -> anyhow::Result<Option<Self>> {
        let (full_names, names): (Vec<_>, Vec<_>) =
            header.iter().map(|name| (names::normalized(name), bare_name(name))).unzip();
        let named = |wanted: &&str| {
            [&full_names, &names].into_iter().find_map(|names| names.iter().position(|name| name == wanted))
        };
        let Some(column) =
            [NAMES, SURE_ADDRESSES, LAST_RESORTS, LIKELY_ADDRESSES].into_iter().flatten().find_map(named)
        else {
            return Ok(None);
        };
        names::ensure_unique(&full_names, column)?;
        let stems_of = |column: usize| {
            ENDINGS.iter().filter_map({
                let name = &names[column];
                move |ending| name.strip_suffix(ending)
            })
        };
        let is = |column, stems: &[&str]| stems_of(column).any(|stem| stems.contains(&stem));
        let joins = |other: usize| {
            let is_place = is(other, &[HOSTS, PLACES].concat()) || is_address(&names[other]);
            is(other, SPACES)
                || (is_place && is_address(&names[column]))
                || (is(other, HOSTS) && is(column, WEB_PATHS))
        };
        let may_identify = |other: usize| {
            is(other, &[HOSTS, PLACES, SURE_ADDRESSES, LIKELY_ADDRESSES, QUALIFIERS].concat())
                || stems_of(other).any(|stem| SPACES.iter().any(|space| stem.ends_with(space)))
        };
        let (scope, doubtful) = (0..names.len())
            .filter(|&other| other != column && may_identify(other))
            .partition(|&other| joins(other));
        Ok(Some(Self { scope, doubtful, ..Self::at(column) }))
    }

    pub fn is_address(&self, header: &ByteRecord) -> bool {
        is_address(&bare_name(&header[self.column]))
    }

    pub fn columns(&self) -> impl Iterator<Item = usize> {
        self.scope.iter().copied().chain([self.column])
    }

    /// Holds each column to numbers if nine in ten of the `first_rows` have one there.
    pub fn expect_numbers(&mut self, first_rows: &[ByteRecord]) {
        let numbers = |column| first_rows.iter().filter_map(|row| parse_u64(row.get(column)?)).count();
        self.numeric = self.columns().filter(|&column| numbers(column) * 10 > first_rows.len() * 9).collect();
    }

    pub fn check(&self, row: &ByteRecord) -> anyhow::Result<()> {
        ensure!(!row[self.column].is_empty(), "the key is empty");
        for (column, field) in self.columns().map(|column| (column, &row[column])) {
            ensure!(
                row.len() == 1 || !is_rounded(field),
                "the key `{}` has lost digits, as in a spreadsheet: export its column as text",
                printable(field)
            );
            ensure!(
                !self.numeric.contains(&column) || field.iter().all(u8::is_ascii_hexdigit),
                "`{}` is in a column of numbers: if it is part of a key, name the key in --columns",
                printable(field)
            );
        }
        Ok(())
    }

    /// Puts colons between the fields, and escapes those within, so that different rows cannot share a key.
    pub fn join(&self, row: &ByteRecord, key: &mut Vec<u8>) {
        key.clear();
        for &column in &self.scope {
            for &byte in &row[column] {
                key.extend(b":\\".contains(&byte).then_some(b'\\'));
                key.push(byte);
            }
            key.push(b':');
        }
        key.extend_from_slice(&row[self.column]);
    }
}

fn is_address(name: &str) -> bool {
    SURE_ADDRESSES.contains(&name) || LIKELY_ADDRESSES.contains(&name)
}

fn bare_name(name: &[u8]) -> String {
    names::normalized(names::stem(name))
}
