//! Opens the flash files: locks each, and reserves its space.

use std::fs::{File, Permissions};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};

use super::device::Device;
use super::{FlashFile, FlashOptions};

/// What they hold is not touched yet.
pub fn open_all(options: &FlashOptions) -> Result<Vec<Device>> {
    let mut identities = Vec::new();
    let open = |file: &FlashFile| {
        open(file, options, &mut identities).with_context(|| format!("flash file {}", file.path.display()))
    };
    options.files.iter().map(open).collect()
}

/// `identities` are those of the files that are open already.
fn open(
    FlashFile { path, size }: &FlashFile,
    options: &FlashOptions,
    identities: &mut Vec<(u64, u64)>,
) -> Result<Device> {
    let is_new = !path.exists();
    ensure!(is_new || path.is_file(), "it is not a regular file");
    let file = File::options().read(true).write(true).create(true).truncate(false).mode(0o600).open(path)?;
    let identity = file.metadata().map(|found| (found.dev(), found.ino()))?;
    ensure!(!identities.contains(&identity), "it is named twice");
    identities.push(identity);
    // memcached takes the second kind of lock.
    let is_locked = file.try_lock().is_ok()
        && rustix::fs::fcntl_lock(&file, rustix::fs::FlockOperation::NonBlockingLockExclusive).is_ok();
    ensure!(is_locked, "another server uses it");
    // Closing any descriptor of the file would release that lock, so there is only one.
    let file = Arc::new(file);
    let mut device = Device::new(Arc::clone(&file) as _, path.clone())?;
    file.set_permissions(Permissions::from_mode(0o600)).context("cannot make it private")?;
    reserve(&file, path, *size).inspect_err(|_| _ = is_new && std::fs::remove_file(path).is_ok())?;
    device.is_direct = !options.is_buffered && bypass_page_cache(&file, &device);
    Ok(device)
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

#[cfg(not(target_os = "linux"))]
fn bypass_page_cache(_file: &File, _device: &Device) -> bool {
    false
}
