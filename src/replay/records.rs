//! Real values for a replay, from the user's files.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use crate::trace::input;

/// Bounds the memory that the records take.
const MAX_BYTES: u64 = 2 << 30;

/// The records of one kind, which a replay stores under one key family.
pub struct Records {
    /// A word for the keys.
    pub name: String,
    pub values: Vec<Vec<u8>>,
}

/// A file is one kind. So is each file of a folder that has `.values` in its name. Any other folder is one
/// kind, with a record in each file.
pub fn read(paths: &[PathBuf]) -> Result<Vec<Records>> {
    let mut kinds: Vec<Records> = Vec::new();
    for path in paths {
        for (origin, values) in read_path(path).with_context(|| format!("--values {}", path.display()))? {
            ensure!(!values.is_empty(), "--values {}: it has no records", origin.display());
            let name = origin.file_name().unwrap_or_default().to_string_lossy().into_owned();
            let mut name: String = name
                .chars()
                .take_while(|&letter| letter != '.')
                .filter(char::is_ascii_alphabetic)
                .take(20)
                .collect();
            while name.len() < 3 || kinds.iter().any(|kind| kind.name == name) {
                name.push('x');
            }
            kinds.push(Records { name, values });
        }
    }
    Ok(kinds)
}

fn read_path(path: &Path) -> Result<Vec<(PathBuf, Vec<Vec<u8>>)>> {
    if !path.is_dir() {
        return Ok(vec![(path.into(), read_file(path)?)]);
    }
    let mut files = path.read_dir()?.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
    let name = |file: &Path| file.file_name().unwrap_or_default().to_string_lossy().into_owned();
    files.retain(|file| file.is_file() && !name(file).starts_with('.'));
    files.sort();
    if files.iter().any(|file| name(file).contains(".values")) {
        files.retain(|file| name(file).contains(".values"));
        return files
            .iter()
            .map(|file| Ok((file.clone(), read_file(file).with_context(|| name(file))?)))
            .collect();
    }
    let values = files.iter().map(|file| read_all(File::open(file)?).with_context(|| name(file)));
    Ok(vec![(path.into(), values.collect::<Result<_>>()?)])
}

fn read_all(reader: impl Read) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    reader.take(MAX_BYTES + 1).read_to_end(&mut bytes).context("it is damaged or cut off")?;
    ensure!(bytes.len() as u64 <= MAX_BYTES, "it holds over 2 GiB: give a sample of it");
    Ok(bytes)
}

/// Records that each follow their length, or else lines of text.
fn read_file(path: &Path) -> Result<Vec<Vec<u8>>> {
    let bytes = read_all(input::decompress(Box::new(File::open(path)?))?.into_reader())?;
    let (mut rest, mut records) = (&bytes[..], Vec::new());
    while let Some((len, after)) = rest.split_first_chunk()
        && let Some((record, after)) = after.split_at_checked(u32::from_le_bytes(*len) as usize)
    {
        records.push(record.to_vec());
        rest = after;
    }
    if rest.is_empty() {
        return Ok(records);
    }
    let text = match input::decompress(Box::new(std::io::Cursor::new(bytes)))?.into_text() {
        Ok(text) => read_all(text)?,
        Err(_) if records.is_empty() => {
            bail!("it is neither lines of text, nor records that each follow a 32-bit little-endian length")
        }
        Err(_) => bail!("record {} is cut off", records.len() + 1),
    };
    let lines =
        text.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&text).split(|byte| matches!(byte, b'\r' | b'\n'));
    Ok(lines.filter(|line| !line.is_empty()).map(<[u8]>::to_vec).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn values_of(bytes: &[u8]) -> Result<Vec<Vec<u8>>> {
        let file = tempfile::NamedTempFile::new()?;
        std::fs::write(&file, bytes)?;
        Ok(read(&[file.path().into()])?.remove(0).values)
    }

    #[test]
    fn every_form_of_a_file_gives_the_same_records() {
        let utf16: Vec<u8> = "\u{feff}one\r\ntwo é\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
        let prefixed = "\x03\0\0\0one\x06\0\0\0two é".as_bytes();
        for bytes in [
            prefixed,
            "one\ntwo é".as_bytes(),
            "\u{feff}one\r\n\r\ntwo é\r\n".as_bytes(),
            &utf16,
            &zstd::encode_all(prefixed, 1).unwrap(),
        ] {
            assert_eq!(values_of(bytes).unwrap(), ["one".as_bytes(), "two é".as_bytes()]);
        }
        assert!(format!("{:#}", values_of(&prefixed[..12]).unwrap_err()).contains("record 2 is cut off"));
        assert!(format!("{:#}", values_of(b"").unwrap_err()).contains("no records"));
    }
}
