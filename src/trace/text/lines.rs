//! Splits text into lines, and lines into fields.

use std::io::Read;

use anyhow::{Context, ensure};
use csv::ByteRecord;

use crate::trace::input;

const MAX_LINE_LEN: usize = 1 << 16;
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

/// Lines that end in LF, CRLF or CR.
pub struct Lines {
    text: Box<dyn Read>,
    buffer: Box<[u8]>,
    start: usize,
    end: usize,
    after_cr: bool,
    number: u64,
}

impl Lines {
    pub fn new(text: Box<dyn Read>) -> Self {
        Self { text, buffer: vec![0; MAX_LINE_LEN].into(), start: 0, end: 0, after_cr: false, number: 0 }
    }

    /// Puts the next line that is not blank in `line`, and returns its number.
    pub fn read(&mut self, line: &mut Vec<u8>) -> anyhow::Result<Option<u64>> {
        while let Some(length) = self.find_end().with_context(|| format!("line {}", self.number + 1))? {
            let found = &self.buffer[self.start..self.start + length];
            let ending = self.buffer[..self.end].get(self.start + length).copied();
            let is_half_of_crlf = self.after_cr && length == 0 && ending == Some(b'\n');
            self.number += u64::from(!is_half_of_crlf);
            self.after_cr = ending == Some(b'\r');
            self.start += length + usize::from(ending.is_some());
            // Files joined with `cat` have a byte-order mark on later lines too.
            let found = found.strip_prefix(BYTE_ORDER_MARK).unwrap_or(found);
            if !matches!(found.trim_ascii(), b"" | b"\x1a") {
                line.clear();
                line.extend_from_slice(found);
                return Ok(Some(self.number));
            }
        }
        Ok(None)
    }

    fn find_end(&mut self) -> anyhow::Result<Option<usize>> {
        loop {
            if let Some(length) = memchr::memchr2(b'\n', b'\r', &self.buffer[self.start..self.end]) {
                return Ok(Some(length));
            }
            self.buffer.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
            ensure!(self.end < MAX_LINE_LEN, "it is longer than {MAX_LINE_LEN} bytes");
            match input::read_some(&mut self.text, &mut self.buffer[self.end..])? {
                0 => return Ok((self.end > 0).then_some(self.end)),
                more => self.end += more,
            }
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Separator {
    Byte(u8),
    /// Any run of spaces and tabs.
    Blanks,
    /// The whole line is one field.
    None,
}

impl Separator {
    /// Splits a line into trimmed fields, and removes CSV quoting.
    pub fn split(self, line: &[u8], fields: &mut ByteRecord) -> anyhow::Result<()> {
        fields.clear();
        let mut rest = if self == Self::Blanks { line.trim_ascii() } else { line };
        loop {
            let blanks =
                rest.iter().take_while(|&&byte| byte == b' ' || (byte == b'\t' && self == Self::Blanks));
            rest = &rest[blanks.count()..];
            let quoted = rest.strip_prefix(b"\"").map(unquote).transpose()?;
            rest = quoted.as_ref().map_or(rest, |(_, after)| after);
            let end = rest.iter().position(|&byte| self.matches(byte));
            let plain = rest[..end.unwrap_or(rest.len())].trim_ascii();
            ensure!(quoted.is_none() || plain.is_empty(), "text follows a closing quote");
            fields.push_field(quoted.as_ref().map_or(plain, |(field, _)| field.trim_ascii()));
            let Some(end) = end else { return Ok(()) };
            rest = &rest[end + 1..];
        }
    }

    pub fn byte(self) -> u8 {
        if let Self::Byte(byte) = self { byte } else { b' ' }
    }

    fn matches(self, byte: u8) -> bool {
        match self {
            Self::Byte(separator) => byte == separator,
            Self::Blanks => byte == b' ' || byte == b'\t',
            Self::None => false,
        }
    }
}

/// Takes the text after an opening quote, and returns the field and what follows it.
fn unquote(mut text: &[u8]) -> anyhow::Result<(Vec<u8>, &[u8])> {
    let mut field = Vec::new();
    loop {
        let quote = memchr::memchr(b'"', text).context("a quote is not closed on its line")?;
        field.extend_from_slice(&text[..quote]);
        text = &text[quote + 1..];
        let Some(after_doubled) = text.strip_prefix(b"\"") else { return Ok((field, text)) };
        field.push(b'"');
        text = after_doubled;
    }
}

/// The number of fields, ignoring the trailing empty ones that spreadsheets leave.
pub fn width(fields: &ByteRecord) -> usize {
    (0..fields.len()).rfind(|&index| !fields[index].is_empty()).map_or(0, |last| last + 1)
}
