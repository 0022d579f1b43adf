//! Reads small hand-edited text files: settings and passwords.

use std::io::Read;
use std::path::Path;

use anyhow::{Context, ensure};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

const MAX_SIZE: u64 = 1 << 20;

/// Reads UTF-8 or UTF-16, with or without a byte-order mark, and normalizes line ends to LF.
pub fn read(path: &Path) -> anyhow::Result<String> {
    let mut bytes = Vec::new();
    let file = std::fs::File::open(path).and_then(|file| file.take(MAX_SIZE + 1).read_to_end(&mut bytes));
    file.with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(bytes.len() as u64 <= MAX_SIZE, "{} is larger than 1 MiB: is it the right file?", path.display());

    let (encoding, bom_len) = Encoding::for_bom(&bytes).unwrap_or(match bytes[..] {
        [0, ..] => (UTF_16BE, 0),
        [_, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    let (text, had_errors) = encoding.decode_without_bom_handling(&bytes[bom_len..]);
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let line = || text.lines().position(|line| line.contains(char::REPLACEMENT_CHARACTER)).unwrap_or(0) + 1;
    ensure!(
        !had_errors,
        "{}, line {}: this is not {}; save the file as UTF-8",
        path.display(),
        line(),
        encoding.name()
    );
    Ok(text)
}
