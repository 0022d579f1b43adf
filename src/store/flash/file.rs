//! Opens and locks the flash files.

use std::fs::{File, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};

use super::device::Device;
use super::{FlashFile, FlashOptions, allocation};
use crate::inherited::{Inherited, file_id};

const MAX_TOTAL_SIZE: u64 = 1 << 48;
/// All segments fit the smallest file, so one that is cut to less would do more harm than good.
const MIN_CUT_SIZE: u64 = 8 << 20;

/// `segment_size` is that of the files that are inherited. The files in `options` are cut to what their volumes hold,
/// and left out if that is too little.
pub fn open_all(
    options: &mut FlashOptions,
    inherited: &mut Inherited,
    segment_size: Option<u64>,
) -> Result<Vec<Device>> {
    let total = options.files.iter().map(|file| file.size).fold(0, u64::saturating_add);
    ensure!(total <= MAX_TOTAL_SIZE, "the flash files may hold at most 256 TiB together");
    let mut devices: Vec<Device> = Vec::new();
    for FlashFile { path, size: wanted } in std::mem::take(&mut options.files) {
        let is_new = !path.exists();
        let mut open = || {
            let id = path.metadata().ok().map(|found| file_id(&found));
            ensure!(devices.iter().all(|device| Some(device.id) != id), "it is named twice");
            let (file, device, size) = match inherited.take_file(&path).zip(segment_size) {
                Some((file, segment_size)) => take_over(&path, wanted, file, segment_size)?,
                None => open(&path, wanted, options.is_buffered)?,
            };
            Ok(is_worth_using(&path, &file, size, wanted).then(|| {
                inherited.keep_file(&file);
                (device, size)
            }))
        };
        match open().with_context(|| format!("flash file {}", path.display()))? {
            Some((device, size)) => {
                devices.push(device);
                options.files.push(FlashFile { path, size });
            }
            None => _ = is_new && std::fs::remove_file(&path).is_ok(),
        }
    }
    Ok(devices)
}

fn warn(path: &Path, message: impl std::fmt::Display) {
    tracing::warn!("flash file {}: {message}", path.display());
}

/// Warns of what it lacks.
fn is_worth_using(path: &Path, file: &File, size: u64, wanted: u64) -> bool {
    if size < wanted.min(MIN_CUT_SIZE) {
        warn(path, "its volume has no room for it, so it is not used");
        return false;
    }
    if size < wanted {
        warn(path, format_args!("its volume has room for only {} of its {} MiB", size >> 20, wanted >> 20));
    }
    if !allocation::is_reserved(file, size) {
        warn(path, "its filesystem cannot reserve space, so writes fail if others fill the volume");
    }
    true
}

fn device(file: &Arc<File>, path: &Path) -> Result<Device> {
    let mut device = Device::new(Arc::clone(file) as _, path.into())?;
    device.id = file_id(&file.metadata()?);
    Ok(device)
}

/// Also returns the size that it got.
fn open(path: &Path, wanted: u64, is_buffered: bool) -> Result<(Arc<File>, Device, u64)> {
    ensure!(!path.exists() || path.is_file(), "it is not a regular file");
    let file =
        match File::options().read(true).write(true).create(true).truncate(false).mode(0o600).open(path) {
            Err(error) if error.kind() == ErrorKind::ReadOnlyFilesystem => {
                bail!("{error}. Under systemd, name its folder in ReadWritePaths=")
            }
            opened => Arc::new(opened?),
        };
    match lock(&file) {
        Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::PermissionDenied) => {
            bail!("another server uses it")
        }
        locked => locked.context("cannot lock it")?,
    }
    let mut device = device(&file, path)?;
    if let Err(error) = file.set_permissions(Permissions::from_mode(0o600)) {
        warn(
            path,
            format_args!("cannot make it private, so its owner or group can read the values: {error}"),
        );
    }
    if !allocation::overwrite_in_place(&file, device.saved_segment_size().is_some())? {
        warn(
            path,
            "it is copied on write, which needs as much free space again. Delete it while the server is stopped",
        );
    }
    file.set_len(wanted.min(file.metadata()?.len()))?;
    let size = allocation::reserve(&file, wanted).context("cannot reserve its space")?;
    file.set_len(size)?;
    device.is_direct = !is_buffered && bypass_page_cache(&file, &device);
    Ok((file, device, size))
}

/// The old process still uses the file, so it is not cut, and keeps its kind of I/O.
fn take_over(path: &Path, wanted: u64, file: File, segment_size: u64) -> Result<(Arc<File>, Device, u64)> {
    let file = Arc::new(file);
    let mut device = device(&file, path)?;
    device.inherit(segment_size);
    device.is_direct = is_direct(&file);
    let len = file.metadata()?.len();
    let size = if wanted > len { allocation::reserve(&file, wanted)?.max(len) } else { wanted };
    Ok((file, device, size))
}

/// The lock belongs to the open file, so it passes to the next process with that. It also keeps out memcached, which
/// takes a record lock.
#[cfg(target_os = "linux")]
fn lock(file: &File) -> io::Result<()> {
    use nix::fcntl::{FcntlArg, fcntl};
    let (l_type, l_whence) = (libc::F_WRLCK as _, libc::SEEK_SET as _);
    match fcntl(
        file,
        FcntlArg::F_OFD_SETLK(&libc::flock { l_type, l_whence, l_start: 0, l_len: 0, l_pid: 0 }),
    ) {
        // Some sandboxes lack this kind.
        Err(nix::Error::EINVAL) => Ok(file.try_lock()?),
        outcome => Ok(outcome.map(drop)?),
    }
}

/// Here `flock` and record locks exclude each other.
#[cfg(not(target_os = "linux"))]
fn lock(file: &File) -> io::Result<()> {
    Ok(file.try_lock()?)
}

/// Some filesystems refuse the flag, and others only the reads.
#[cfg(target_os = "linux")]
fn bypass_page_cache(file: &File, device: &Device) -> bool {
    use rustix::fs::{OFlags, fcntl_setfl};
    let is_direct =
        fcntl_setfl(file, OFlags::DIRECT).is_ok() && device.read(0, crate::memory::PAGE_SIZE).is_ok();
    if !is_direct {
        fcntl_setfl(file, OFlags::empty()).ok();
    }
    is_direct
}

#[cfg(target_os = "linux")]
fn is_direct(file: &File) -> bool {
    rustix::fs::fcntl_getfl(file).is_ok_and(|flags| flags.contains(rustix::fs::OFlags::DIRECT))
}

#[cfg(not(target_os = "linux"))]
fn is_direct(_file: &File) -> bool {
    false
}

#[cfg(not(target_os = "linux"))]
fn bypass_page_cache(_file: &File, _device: &Device) -> bool {
    false
}
