//! Opens the flash files: locks each, and reserves its space.

use std::fs::{File, Permissions};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use rustix::fs::{FlockOperation, fcntl_lock};

use super::device::Device;
use super::{FlashFile, FlashOptions};
use crate::inherited::{Inherited, file_id};

/// What they hold is not touched yet. `segment_size` is that of the files that are inherited.
pub fn open_all(
    options: &FlashOptions,
    inherited: &mut Inherited,
    segment_size: Option<u64>,
) -> Result<Vec<Device>> {
    let mut devices: Vec<Device> = Vec::new();
    for wanted @ FlashFile { path, .. } in &options.files {
        let mut open = || {
            let id = path.metadata().ok().map(|found| file_id(&found));
            ensure!(devices.iter().all(|device| Some(device.id) != id), "it is named twice");
            let (file, device) = match inherited.take_file(path).zip(segment_size) {
                Some((file, segment_size)) => take_over(wanted, file, segment_size)?,
                None => open(wanted, options)?,
            };
            inherited.keep_file(&file);
            Ok(device)
        };
        devices.push(open().with_context(|| format!("flash file {}", path.display()))?);
    }
    Ok(devices)
}

fn device(file: &Arc<File>, path: &Path) -> Result<Device> {
    let mut device = Device::new(Arc::clone(file) as _, path.into())?;
    device.id = file_id(&file.metadata()?);
    Ok(device)
}

fn open(FlashFile { path, size }: &FlashFile, options: &FlashOptions) -> Result<(Arc<File>, Device)> {
    let is_new = !path.exists();
    ensure!(is_new || path.is_file(), "it is not a regular file");
    let file = File::options().read(true).write(true).create(true).truncate(false).mode(0o600).open(path)?;
    // memcached takes the second kind of lock. Closing any descriptor of the file releases that, so there is one.
    let is_locked =
        file.try_lock().is_ok() && fcntl_lock(&file, FlockOperation::NonBlockingLockExclusive).is_ok();
    ensure!(is_locked, "another server uses it");
    let file = Arc::new(file);
    let mut device = device(&file, path)?;
    file.set_permissions(Permissions::from_mode(0o600)).context("cannot make it private")?;
    reserve(&file, path, *size).inspect_err(|_| _ = is_new && std::fs::remove_file(path).is_ok())?;
    device.is_direct = !options.is_buffered && bypass_page_cache(&file, &device);
    Ok((file, device))
}

/// The old process still uses the file, so it is not cut, and keeps its kind of I/O.
fn take_over(
    FlashFile { path, size }: &FlashFile,
    file: File,
    segment_size: u64,
) -> Result<(Arc<File>, Device)> {
    let file = Arc::new(file);
    let mut device = device(&file, path)?;
    device.inherit(segment_size);
    device.is_direct = is_direct(&file);
    if *size > file.metadata()?.len() {
        reserve(&file, path, *size)?;
    }
    // memcached's kind of lock ends with the old process.
    let locked = Arc::clone(&file);
    std::thread::Builder::new()
        .name("flash-lock".into())
        .spawn(move || fcntl_lock(locked, FlockOperation::LockExclusive))?;
    Ok((file, device))
}

/// A failure leaves the file at its old length.
fn reserve(file: &File, path: &Path, size: u64) -> Result<()> {
    let old_size = file.metadata()?.len();
    match rustix::fs::fallocate(file, rustix::fs::FallocateFlags::empty(), 0, size) {
        Err(rustix::io::Errno::OPNOTSUPP) => {
            tracing::warn!("the filesystem of {} cannot reserve space, so it may fill up", path.display());
        }
        Err(error) => {
            file.set_len(old_size).ok();
            bail!("cannot reserve {} MiB: {error}", size >> 20);
        }
        Ok(()) => {}
    }
    Ok(file.set_len(size)?)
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
