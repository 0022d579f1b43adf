//! Opens and locks one flash file.

use std::fs::{File, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};

use super::FlashFile;
use super::allocation::{self, Claim};
use super::device::Device;
use crate::inherited::{Inherited, file_id};

/// It is locked, and has yet to get its space.
pub struct OpenFile {
    pub path: PathBuf,
    pub wanted: u64,
    pub volume: u64,
    pub file: Arc<File>,
    pub device: Device,
    new_file: NewFile,
}

/// It is removed again, unless it comes to be used.
struct NewFile(Option<PathBuf>);

impl Drop for NewFile {
    fn drop(&mut self) {
        self.0.iter().for_each(|path| _ = std::fs::remove_file(path));
    }
}

impl OpenFile {
    /// What it holds is not touched. `segment_size` is that of the files that are inherited.
    pub fn new(
        FlashFile { path, size }: FlashFile,
        inherited: &mut Inherited,
        segment_size: Option<u64>,
    ) -> Result<Self> {
        let is_new = !path.exists();
        let (file, inherited_size) = match inherited.take_file(&path).zip(segment_size) {
            Some((file, segment_size)) => (Arc::new(file), Some(segment_size)),
            None => (Arc::new(open_and_lock(&path)?), None),
        };
        let (new_file, found) = (NewFile(is_new.then(|| path.clone())), file.metadata()?);
        let mut device = Device::new(Arc::clone(&file) as _, path.clone())?;
        device.id = file_id(&found);
        inherited_size.into_iter().for_each(|size| device.inherit(size));
        Ok(Self { path, wanted: size, volume: found.dev(), file, device, new_file })
    }

    pub fn warn(&self, message: impl std::fmt::Display) {
        tracing::warn!("flash file {}: {message}", self.path.display());
    }

    /// Frees what it no longer needs. An inherited file is not cut, since the old process still uses it.
    pub fn prepare(&self) -> Result<Claim> {
        let (file, wanted) = (&self.file, self.wanted);
        if self.device.is_inherited() {
            return Ok(Claim { wanted, held: file.metadata()?.len() });
        }
        if let Err(error) = file.set_permissions(Permissions::from_mode(0o600)) {
            self.warn(format_args!(
                "cannot make it private, so its owner or group can read the values: {error}"
            ));
        }
        if !allocation::overwrite_in_place(file, self.device.saved_segment_size().is_some())? {
            self.warn("it is copied on write, which needs as much free space again. Delete it while the server is stopped");
        }
        file.set_len(wanted.min(file.metadata()?.len()))?;
        Ok(Claim { wanted, held: allocation::held(file)? })
    }

    /// Returns the size that it got.
    pub fn reserve(&self, size: u64) -> Result<u64> {
        if !self.device.is_inherited() {
            self.file.set_len(size.min(self.file.metadata()?.len()))?;
        }
        allocation::reserve(&self.file, size).context("cannot reserve its space")
    }

    /// An inherited file keeps its kind of I/O.
    pub fn into_device(mut self, is_buffered: bool) -> Device {
        self.new_file.0 = None;
        self.device.is_direct = if self.device.is_inherited() {
            is_direct(&self.file)
        } else {
            !is_buffered && bypass_page_cache(&self.file, &self.device)
        };
        self.device
    }
}

fn open_and_lock(path: &Path) -> Result<File> {
    ensure!(!path.exists() || path.is_file(), "it is not a regular file");
    let file =
        match File::options().read(true).write(true).create(true).truncate(false).mode(0o600).open(path) {
            Err(error) if error.kind() == ErrorKind::ReadOnlyFilesystem => {
                bail!("{error}. Under systemd, name its folder in ReadWritePaths=")
            }
            opened => opened?,
        };
    match lock(&file) {
        Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::PermissionDenied) => {
            bail!("another server uses it")
        }
        locked => locked.map(|()| file).context("cannot lock it"),
    }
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
