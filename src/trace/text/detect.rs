//! Detects a text trace's layout from its first lines.

use anyhow::{Context, bail, ensure};
use csv::ByteRecord;

use super::Line;
use super::columns::Columns;
use super::lines::{Separator, width};
use super::values::{self, printable};
use crate::trace::Format;

const SEPARATORS: [Separator; 5] = [
    Separator::Byte(b'\t'),
    Separator::Byte(b';'),
    Separator::Byte(b','),
    Separator::Byte(b'|'),
    Separator::Blanks,
];
const NO_HEADER: &str = "no header names a key column (`key`, `id`, `url`, `lbn`, ...)";

pub struct Layout {
    pub separator: Separator,
    pub columns: Columns,
    pub header: Option<ByteRecord>,
    /// How many of the lines come before the first request.
    pub preamble: usize,
}

pub fn layout(lines: &[Line], format: Option<Format>, named_lis: bool) -> anyhow::Result<Layout> {
    if matches!(format, None | Some(Format::Csv)) {
        if let Some(layout) = with_header(lines)? {
            return Ok(layout);
        }
        ensure!(format.is_none(), NO_HEADER);
    }
    let preamble = lines.iter().take_while(|line| is_comment(&line.text)).count();
    // Keys may start with `#` too.
    let preamble = if preamble == lines.len() || format == Some(Format::Keys) { 0 } else { preamble };
    let lines = &lines[preamble..];
    let shape = |format| {
        let fitting = |separator: &Separator| matching_rows(format, &rows(lines, *separator));
        SEPARATORS.into_iter().rev().filter(|separator| fitting(separator) > 0).max_by_key(fitting)
    };
    let format = match format {
        Some(format) => format,
        None if named_lis => Format::Lis,
        None => [Format::Twitter, Format::Msr, Format::TimeKeySize, Format::Lis]
            .into_iter()
            .find(|&format| shape(format).is_some())
            .map_or_else(|| check_keys(lines).map(|()| Format::Keys), Ok)?,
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

/// Finds a line that names a key column, and is as wide as the rows below it.
fn with_header(lines: &[Line]) -> anyhow::Result<Option<Layout>> {
    for (index, line) in lines.iter().enumerate().take(lines.len().div_ceil(2)) {
        let below = &lines[index + 1..];
        let text = line.text.strip_prefix(b"#").unwrap_or(&line.text);
        for separator in SEPARATORS.into_iter().chain([Separator::None]) {
            let Some(header) = split(text, separator) else { continue };
            let is_words = header.iter().all(|name| values::parse_u64(name).is_none());
            let fits = if separator == Separator::None {
                // Further down, `id` is just a key.
                lines[..index].iter().all(|line| line.text.contains(&b' '))
                    && table_separator(below).is_none()
            } else {
                let fills = |row: &ByteRecord| row.len() >= width(&header) && width(row) <= width(&header);
                header.len() > 1 && (below.len() <= 1 || mostly(&rows(below, separator), fills))
            };
            if !(is_words && fits) {
                continue;
            }
            if let Some(columns) =
                Columns::from_header(&header, separator).context(format!("line {}", line.number))?
            {
                return Ok(Some(Layout { separator, columns, header: Some(header), preamble: index + 1 }));
            }
        }
    }
    Ok(None)
}

/// How many rows are well-formed in `format`, or 0 unless most are.
fn matching_rows(format: Format, rows: &[ByteRecord]) -> usize {
    let columns = columns_of(format);
    // Other formats also have four numbers, but only LIS has 0 third and a serial number last.
    let is_lis =
        |row: &ByteRecord| &row[2] == b"0" && row.iter().all(|field| values::parse_u64(field).is_some());
    let fits = |row: &ByteRecord| {
        columns.read(row).is_ok()
            && (format != Format::Lis || is_lis(row))
            && (format != Format::Msr || row[3].len() > 2)
    };
    let is_numbered = format != Format::Lis || rows.windows(2).all(|pair| pair[0].get(3) != pair[1].get(3));
    if is_numbered && mostly(rows, fits) { rows.iter().filter(|row| fits(row)).count() } else { 0 }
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
        let row = split(&first.text, separator).filter(|row| row.len() == 3);
        let cause = row.and_then(|row| Columns::time_key_size().read(&row).err());
        let cause = cause.map_or(String::new(), |cause| format!(" (as `time key size`, {cause})"));
        bail!(
            "line {number}: cannot tell what the fields of `{text}` are{cause}, and {NO_HEADER}: \
             add a header, or choose a --format"
        );
    }
    let is_number = |line: &Line| values::parse_u64(line.text.trim_ascii()).is_some();
    ensure!(
        is_number(first) || rest.len() < 8 || !rest.iter().all(is_number),
        "line {number}: `{text}` may be a heading or a key: remove it, or pass --format keys"
    );
    Ok(())
}
