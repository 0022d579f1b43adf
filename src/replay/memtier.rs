//! Writes a trace's items for memtier_benchmark's `--data-import`.

use std::fs::{File, Permissions};
use std::io::{BufWriter, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::Context;
use foldhash::HashSet;

use super::Items;
use super::client::expiry;
use crate::trace::Operation;

const HEADER: &str = "dumpflags, time, exptime, nbytes, nsuffix, it_flags, clsid, nkey, key, data";

#[derive(Default)]
pub struct Exported {
    pub items: u64,
    pub too_large: u64,
}

/// Writes each key once, with its first value. On error, an existing file at `path` is unchanged.
pub fn export(items: Items, path: &Path, max_value_size: u32) -> anyhow::Result<Exported> {
    let cannot_write = || format!("cannot write {}", path.display());
    if path.exists() && !path.is_file() {
        return write(items, &File::create(path).with_context(cannot_write)?, max_value_size, cannot_write);
    }
    let target = path.canonicalize().unwrap_or_else(|_| path.into());
    let temp_file = (tempfile::Builder::new().permissions(Permissions::from_mode(0o666)))
        .tempfile_in(target.parent().unwrap_or(Path::new(".")))
        .with_context(cannot_write)?;
    let exported = write(items, temp_file.as_file(), max_value_size, cannot_write)?;
    temp_file.persist(target).with_context(cannot_write)?;
    Ok(exported)
}

fn write(
    items: Items,
    file: &File,
    max_value_size: u32,
    cannot_write: impl Fn() -> String,
) -> anyhow::Result<Exported> {
    let (mut file, mut seen, mut exported) = (BufWriter::new(file), HashSet::default(), Exported::default());
    writeln!(file, "{HEADER}").with_context(&cannot_write)?;
    for item in items {
        let item = item?;
        let (request, key) = (item.request, &item.key);
        if matches!(request.operation, Operation::Probe | Operation::Delete) || !seen.insert(request.hash) {
            continue;
        }
        if request.size > max_value_size {
            exported.too_large += 1;
            continue;
        }
        exported.items += 1;
        // `nbytes` counts the CRLF that follows a value on the wire.
        write!(file, "0, 0, {}, {}, 0, 0, 0, {}, {key}, ", expiry(request.ttl), request.size + 2, key.len())
            .and_then(|()| file.write_all(item.value(request.size, &mut Vec::new())))
            .and_then(|()| writeln!(file))
            .with_context(&cannot_write)?;
    }
    file.flush().with_context(cannot_write)?;
    Ok(exported)
}
