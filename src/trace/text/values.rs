//! Reads one field: a number, a size, a time or an operation.

use anyhow::{Context, bail, ensure};
use toml::value::{Datetime, Offset};

use crate::trace::Operation;
use crate::units::parse_bytes;

/// A field for an error message: truncated, and without control characters.
pub fn printable(field: &[u8]) -> String {
    let text = String::from_utf8_lossy(field);
    text.chars().take(60).map(|character| if character.is_control() { ' ' } else { character }).collect()
}

pub fn parse_u64(field: &[u8]) -> Option<u64> {
    let digit = |byte: u8| byte.is_ascii_digit().then(|| u64::from(byte - b'0'));
    let (&first, rest) = field.split_first()?;
    rest.iter().try_fold(digit(first)?, |sum, &byte| sum.checked_mul(10)?.checked_add(digit(byte)?))
}

/// A count, such as `3600` or a spreadsheet's `3600.0`.
pub fn count(field: &[u8], what: &str) -> anyhow::Result<u32> {
    parse_u64(without_zero_fraction(field))
        .or_else(|| parse_grouped(field, 1))
        .or_else(|| {
            parse_scientific(field).filter(|number| number.fract() == 0.0).map(|number| number as u64)
        })
        .and_then(|number| number.try_into().ok())
        .with_context(|| format!("the {what} `{}` is not a whole number below 2^32", printable(field)))
}

/// A whole number in groups of three digits, with at least `min_commas` between them.
fn parse_grouped(field: &[u8], min_commas: usize) -> Option<u64> {
    let groups: Vec<_> = field.split(|&byte| byte == b',').collect();
    let is_grouped = groups.len() > min_commas
        && (1..=3).contains(&groups[0].len())
        && groups[1..].iter().all(|group| group.len() == 3);
    is_grouped.then(|| parse_u64(&groups.concat())).flatten()
}

/// `1.050E+03`, or `1,050E+03`: before an exponent, neither mark separates thousands.
fn parse_scientific(field: &[u8]) -> Option<f64> {
    let is_scientific = field.first()?.is_ascii_digit() && field.iter().any(|byte| b"eE".contains(byte));
    str::from_utf8(field).ok().filter(|_| is_scientific)?.replace(',', ".").parse().ok()
}

/// Whether a whole number is written with fewer digits than it has, as `1.23457E+11` is.
pub fn is_rounded(field: &[u8]) -> bool {
    let [b'1'..=b'9', b'.' | b',', decimals @ .., b'E' | b'e', b'+', tens, ones] = field else {
        return false;
    };
    parse_u64(decimals)
        .and(parse_u64(&[*tens, *ones]))
        .is_some_and(|exponent| exponent > decimals.len() as u64)
}

/// `1.000` is left alone: it may mean a thousand.
fn without_zero_fraction(field: &[u8]) -> &[u8] {
    field.strip_suffix(b".0").or_else(|| field.strip_suffix(b".00")).unwrap_or(field)
}

/// A size in `unit`s, unless the field has its own unit. `None` if the trace marks it unknown.
pub fn size(field: &[u8], unit: u64) -> anyhow::Result<Option<u32>> {
    // One comma may be a decimal mark, but not in a number of bytes.
    let bytes = match parse_u64(field).or_else(|| parse_grouped(field, if unit == 1 { 1 } else { 2 })) {
        Some(number) => number.saturating_mul(unit),
        None if matches!(field, b"" | b"-" | b"-1") => return Ok(None),
        None => {
            let text = parse_scientific(field).map_or_else(
                || printable(field).replace(['\u{a0}', '\u{202f}'], " "),
                |number| number.to_string(),
            );
            let grouped = text
                .rsplit_once(['.', ','])
                .is_some_and(|(_, end)| end.len() == 3 && parse_u64(end.as_bytes()).is_some());
            ensure!(
                unit > 1 || !grouped,
                "the size `{text}` is ambiguous: write it with no thousands separator"
            );
            parse_bytes(&text, unit)?
        }
    };
    u32::try_from(bytes)
        .map(Some)
        .ok()
        .with_context(|| format!("the size `{}` is 4 GiB or more", printable(field)))
}

/// Seconds, from a number or an ISO 8601 date and time. `per_second` is the header's unit.
pub fn seconds(field: &[u8], per_second: Option<f64>) -> anyhow::Result<f64> {
    let number = parse_u64(field)
        .or_else(|| parse_grouped(field, 2))
        .map(|number| number as f64)
        .or_else(|| str::from_utf8(field).ok()?.parse().ok())
        .or_else(|| parse_scientific(field));
    if let Some(number) = number.filter(|number: &f64| number.is_finite()) {
        // Infer the unit: in seconds, 1e11 would be past the year 5000. Windows counts 1e7 in a second, since 1601.
        let limits = [(1e11, 1.0), (1e14, 1e3), (1e17, 1e6), (2e17, 1e7)];
        let by_magnitude =
            || limits.into_iter().find(|&(limit, _)| number < limit).map_or(1e9, |(_, unit)| unit);
        return Ok(number / per_second.unwrap_or_else(by_magnitude));
    }
    date_time(field).with_context(|| {
        format!("the time `{}` is neither a number nor a date such as 2024-01-31 09:30:00", printable(field))
    })
}

/// Rewrites `31.01.2024` and `31 Jan 2024` year first. Slashes are rejected, since day and month would be
/// ambiguous.
fn year_first(text: &str) -> Option<String> {
    const MONTHS: [&str; 12] =
        ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"];
    let mut parts = text.splitn(3, ['.', ' ', '-']);
    let (day, month, (year, time)) = (parts.next()?, parts.next()?, parts.next()?.split_at_checked(4)?);
    let named =
        MONTHS.iter().position(|name| month.get(..3).is_some_and(|start| name.eq_ignore_ascii_case(start)));
    let month = named
        .map(|index| index + 1)
        .or_else(|| month.parse().ok().filter(|_| text[day.len()..].starts_with('.')))?;
    Some(format!("{year}-{month:02}-{day:0>2}{time}"))
}

fn date_time(field: &[u8]) -> Option<f64> {
    let text = str::from_utf8(field).ok()?.trim_end_matches(" UTC");
    let stamp: Datetime = text.replace('/', "-").parse().ok().or_else(|| year_first(text)?.parse().ok())?;
    let date = stamp.date?;
    // Years are counted from March, so that a leap day comes last.
    let (year, month) = (i64::from(date.year) - i64::from(date.month < 3), (i64::from(date.month) + 9) % 12);
    let days = year * 365 + year / 4 - year / 100 + year / 400 + (153 * month + 2) / 5 + i64::from(date.day);
    let clock = stamp.time.map_or(0, |time| {
        i64::from(time.hour) * 3600 + i64::from(time.minute) * 60 + i64::from(time.second.unwrap_or(0))
    });
    let zone = if let Some(Offset::Custom { minutes }) = stamp.offset { i64::from(minutes) * 60 } else { 0 };
    Some((days * 86_400 + clock - zone) as f64)
}

pub fn operation(field: &[u8]) -> anyhow::Result<Operation> {
    let is_one_of = |names: &[&str]| names.iter().any(|name| name.as_bytes().eq_ignore_ascii_case(field));
    let field = without_zero_fraction(field);
    let is_code = (1..=2).contains(&field.len()) && field.iter().all(u8::is_ascii_hexdigit);
    // A block cache admits written blocks as it does read ones, so both count as reads.
    Ok(if is_code || is_one_of(&["get", "gets", "get_lease", "head", "read", "write", "r", "w"]) {
        Operation::Read
    } else if is_one_of(&["set", "set_lease", "put"]) {
        Operation::Set
    } else if is_one_of(&["add"]) {
        Operation::Add
    } else if is_one_of(&["replace", "cas", "append", "prepend", "incr", "decr"]) {
        Operation::Replace
    } else if is_one_of(&["delete", "del"]) {
        Operation::Delete
    } else {
        bail!("the operation `{}` is not a memcached command, `read` or `write`", printable(field))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_date_is_read_in_any_order_that_leaves_no_doubt() {
        let read = |text: &str| seconds(text.as_bytes(), None).ok();
        for text in
            ["2024/02/01 09:30:00", "1.2.2024 09:30:00", "01 Feb 2024 09:30:00", "1-FEBRUARY-2024 09:30:00"]
        {
            assert_eq!(read(text), read("2024-02-01T09:30:00Z"), "{text}");
        }
        assert_eq!(["01/02/2024 09:30:00", "01-02-2024 09:30:00"].map(read), [None; 2]);
        assert!(read("2024-02-01T09:30:00Z").is_some());
    }
}
