//! Detects a text trace's layout from its first lines.

use anyhow::{Context, bail, ensure};
use csv::ByteRecord;

use super::Line;
use super::choices::Choices;
use super::columns::Columns;
use super::key::Key;
use super::lines::{Separator, width};
use super::names;
use super::values::{self, printable};
use crate::trace::{Format, Reading};

const SEPARATORS: [Separator; 5] = [
    Separator::Byte(b'\t'),
    Separator::Byte(b';'),
    Separator::Byte(b','),
    Separator::Byte(b'|'),
    Separator::Blanks,
];
const NO_HEADER: &str = "no header names a key column (`key`, `id`, `url`, `lbn`, ...)";
const NAME_THEM: &str = "name the columns by number or by name, as in --columns key=1+3,size=4";

pub struct Header {
    /// As a row with the same text would be split.
    pub fields: ByteRecord,
    pub names: ByteRecord,
}

impl Header {
    /// `None` unless the line is all words.
    fn of(line: &Line, separator: Separator) -> Option<Self> {
        let fields = split(line.text.strip_prefix(b"#").unwrap_or(&line.text), separator)?;
        let mut names = names::rejoined(&fields, separator);
        names.truncate(width(&names));
        names.iter().all(|name| values::parse_u64(name).is_none()).then_some(Self { fields, names })
    }

    /// Words that mean nothing to us are still a header if one is above a column of numbers.
    fn tops_numbers(&self, rows: &[ByteRecord]) -> bool {
        let is_number = |field: &[u8]| str::from_utf8(field).is_ok_and(|text| text.parse::<f64>().is_ok());
        let is_word = |name: &[u8]| name.first().is_some_and(|byte| !b"-0123456789".contains(byte));
        let mut words = (0..self.names.len()).filter(|&column| is_word(&self.names[column]));
        !self.names.iter().any(is_number)
            && words.any(|column| mostly(rows, |row| row.get(column).is_some_and(is_number)))
    }

    fn is_known(&self, choices: &Choices) -> bool {
        choices.are_named_in(&self.names) || !matches!(Key::find(&self.names), Ok(None))
    }
}

pub struct Layout {
    pub separator: Separator,
    pub columns: Columns,
    pub header: Option<Header>,
    /// How many of the lines come before the first request.
    pub preamble: usize,
}

pub fn layout(lines: &[Line], reading: &Reading, named_lis: bool) -> anyhow::Result<Layout> {
    let (format, choices) = (reading.format, &reading.columns.clone().unwrap_or_default());
    if matches!(format, None | Some(Format::Csv))
        && let Some(layout) = with_header(lines, choices)?
    {
        return Ok(layout);
    }
    let preamble = lines.iter().take_while(|line| is_comment(&line.text)).count();
    // Keys may start with `#` too.
    let preamble = if preamble == lines.len() || format == Some(Format::Keys) { 0 } else { preamble };
    let (all, lines) = (lines, &lines[preamble..]);
    let explain = |error| check_header_width(all, choices).err().unwrap_or(error);
    if format == Some(Format::Csv) || !choices.is_empty() {
        return Ok(Layout { preamble, ..by_number(lines, choices).map_err(explain)? });
    }
    let shape = |format| {
        let fitting = |separator: &Separator| matching_rows(format, lines, *separator);
        SEPARATORS.into_iter().rev().filter(|separator| fitting(separator) > 0).max_by_key(fitting)
    };
    let format = match format {
        Some(format) => format,
        None if named_lis => Format::Lis,
        None => [Format::Twitter, Format::Msr, Format::TimeKeySize, Format::Lis]
            .into_iter()
            .find(|&format| shape(format).is_some())
            .map_or_else(|| check_keys(lines).map(|()| Format::Keys).map_err(explain), Ok)?,
    };
    let columns = columns_of(format);
    let separator = match format {
        Format::Keys => Separator::None,
        _ => shape(format).or_else(|| table_separator(lines)).unwrap_or(Separator::Blanks),
    };
    Ok(Layout { separator, columns, header: None, preamble })
}

fn columns_of(format: Format) -> Columns {
    match format {
        Format::Twitter => Columns::twitter(),
        Format::TimeKeySize => Columns::time_key_size(),
        Format::Lis => Columns::lis(),
        Format::Msr => Columns::msr(),
        _ => Columns::keys(),
    }
}

fn is_comment(line: &[u8]) -> bool {
    matches!(line, [b'#'] | [b'#', b' ' | b'#', ..]) || line.starts_with(b"sep=")
}

fn rows(lines: &[Line], separator: Separator) -> Vec<ByteRecord> {
    lines.iter().filter_map(|line| split(&line.text, separator)).filter(|row| width(row) > 0).collect()
}

fn split(line: &[u8], separator: Separator) -> Option<ByteRecord> {
    let mut fields = ByteRecord::new();
    separator.split(line, &mut fields).ok().map(|()| fields)
}

/// Whether at least half the rows match. A few bad rows must not defeat detection: they are reported later.
fn mostly(rows: &[ByteRecord], holds: impl Fn(&ByteRecord) -> bool) -> bool {
    !rows.is_empty() && rows.iter().filter(|row| holds(row)).count() * 2 >= rows.len()
}

/// Finds a line of names that is as wide as the rows below it.
fn with_header(lines: &[Line], choices: &Choices) -> anyhow::Result<Option<Layout>> {
    for (index, line) in lines.iter().enumerate().take(lines.len().div_ceil(2)) {
        let (above, below) = (&lines[..index], &lines[index + 1..]);
        for separator in SEPARATORS.into_iter().chain([Separator::None]) {
            let Some(header) = Header::of(line, separator) else { continue };
            let (rows_below, names) = (rows(below, separator), &header.names);
            let fills = |row: &ByteRecord| row.len() >= names.len() && width(row) <= names.len();
            let fits = if separator == Separator::None {
                // Further down, `id` is just a key.
                above.iter().all(|line| line.text.contains(&b' ')) && table_separator(below).is_none()
            } else {
                header.fields.len() > 1 && (below.len() <= 1 || mostly(&rows_below, fills))
            };
            let is_first = || !rows(above, separator).iter().any(|row| width(row) == names.len());
            if fits
                && (header.is_known(choices)
                    || (!choices.is_empty() && is_first() && header.tops_numbers(&rows_below)))
            {
                let mut columns = Columns::find(names, choices, separator)
                    .and_then(|columns| columns.with_context(|| format!("{NO_HEADER}: {NAME_THEM}")))
                    .with_context(|| format!("line {}", line.number))?;
                if !choices.has_key() && columns.key.is_address(names) {
                    columns.key.expect_numbers(&rows_below);
                }
                return Ok(Some(Layout { separator, columns, header: Some(header), preamble: index + 1 }));
            }
        }
    }
    Ok(None)
}

/// The layout of a table with no header, whose columns are chosen by their numbers.
fn by_number(lines: &[Line], choices: &Choices) -> anyhow::Result<Layout> {
    ensure!(!lines.is_empty(), "it holds no requests");
    ensure!(!choices.needs_header(), "no header has the names in --columns: give their numbers, from 1");
    let separator = table_separator(lines).unwrap_or(Separator::None);
    let unnamed = vec![""; usual_length(&rows(lines, separator))].into();
    let columns = Columns::find(&unnamed, choices, separator)?;
    let columns = columns.with_context(|| format!("{NO_HEADER}: {NAME_THEM}"))?;
    Ok(Layout { separator, columns, header: None, preamble: 0 })
}

fn usual_length(rows: &[ByteRecord]) -> usize {
    let mut lengths: Vec<_> = rows.iter().map(ByteRecord::len).collect();
    lengths.sort_unstable();
    lengths.get(lengths.len() / 2).copied().unwrap_or(1)
}

/// Fails on a header that was passed over because it does not match its rows.
fn check_header_width(lines: &[Line], choices: &Choices) -> anyhow::Result<()> {
    let Some(separator) = table_separator(lines) else { return Ok(()) };
    let fields = usual_length(&rows(lines, separator));
    let first_row = lines.iter().position(|line| !is_comment(&line.text)).unwrap_or(0);
    for line in &lines[..=first_row] {
        if let Some(Header { names, .. }) =
            Header::of(line, separator).filter(|header| header.is_known(choices))
        {
            ensure!(
                names.len() == fields,
                "line {}: the header has {} names, but its rows have {fields} fields: \
                 name every column, and quote a field that holds the separator",
                line.number,
                names.len()
            );
        }
    }
    Ok(())
}

/// How many rows are well-formed in `format`, or 0 unless most are.
fn matching_rows(format: Format, lines: &[Line], separator: Separator) -> usize {
    let (columns, mut rows) = (columns_of(format), rows(lines, separator));
    rows.iter_mut().for_each(|row| columns.rejoin_key(row, separator));
    // Other formats also have four numbers, but only LIS has 0 third and a serial number last.
    let is_lis =
        |row: &ByteRecord| &row[2] == b"0" && row.iter().all(|field| values::parse_u64(field).is_some());
    let fits = |row: &ByteRecord| {
        columns.read(row).is_ok()
            && (format != Format::Lis || is_lis(row))
            && (format != Format::Msr || row[3].len() > 2)
    };
    let is_numbered = format != Format::Lis || rows.windows(2).all(|pair| pair[0].get(3) != pair[1].get(3));
    if is_numbered && mostly(&rows, fits) { rows.iter().filter(|row| fits(row)).count() } else { 0 }
}

/// The first separator that splits most lines into several fields.
fn table_separator(lines: &[Line]) -> Option<Separator> {
    SEPARATORS.into_iter().find(|&separator| mostly(&rows(lines, separator), |row| width(row) > 1))
}

/// Rejects input that is not clearly one key per line.
fn check_keys(lines: &[Line]) -> anyhow::Result<()> {
    let Some((first, rest)) = lines.split_first() else { return Ok(()) };
    let (number, text) = (first.number, printable(&first.text));
    if let Some(separator) = table_separator(lines) {
        let rows = rows(lines, separator);
        let alike = [("time key size", Columns::time_key_size()), ("twitter", Columns::twitter())];
        let cause = alike.iter().filter(|(_, columns)| columns.width == usual_length(&rows)).find_map(
            |(name, columns)| {
                rows.iter()
                    .find_map(|row| columns.read(row).err())
                    .map(|cause| format!(" (as `{name}`, {cause})"))
            },
        );
        let cause = cause.unwrap_or_default();
        bail!(
            "line {number}: cannot tell what the fields of `{text}` are{cause}, and {NO_HEADER}: \
             {NAME_THEM}, or choose a --format"
        );
    }
    let is_number = |line: &Line| values::parse_u64(line.text.trim_ascii()).is_some();
    ensure!(
        is_number(first) || rest.len() < 8 || !rest.iter().all(is_number),
        "line {number}: `{text}` may be a heading or a key: remove it, or pass --format keys"
    );
    Ok(())
}
