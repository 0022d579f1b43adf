//! Reserves a flash file's space on its volume, which it never fills.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;

/// Of the room that a file could take, one part in this many stays free.
const MARGIN_SHARE: u64 = 20;
const MIN_MARGIN: u64 = 8 << 20;

fn margin(room: u64) -> u64 {
    MIN_MARGIN.max(room / MARGIN_SHARE).next_multiple_of(1 << 20)
}

/// How much of `wanted` fits, given what the file holds already and what its volume has free. What it holds always
/// does, so a restart loses nothing to others' files.
fn size_that_fits(wanted: u64, held: u64, free: u64) -> u64 {
    let room = held + free;
    let spare = room.saturating_sub(margin(room));
    wanted.min(held.max(spare >> 20 << 20))
}

fn held(file: &File) -> io::Result<u64> {
    file.metadata().map(|found| found.len().min(found.blocks() * 512))
}

/// Returns the size that the file may use, and leaves it at least that long.
pub fn reserve(file: &File, wanted: u64) -> io::Result<u64> {
    let (held, volume) = (held(file)?, rustix::fs::fstatvfs(file)?);
    // Some filesystems do not tell their size.
    let free = if volume.f_blocks == 0 { u64::MAX / 2 } else { volume.f_bavail * volume.f_frsize };
    let mut size = size_that_fits(wanted, held, free);
    let is_whole = held == file.metadata()?.len();
    // XFS and ZFS want as much free space as one call names, even where the file already has it.
    let step = margin(size);
    for start in (if is_whole { held } else { 0 }..size).step_by(step as usize) {
        match allocate(file, start, step.min(size - start)) {
            Ok(()) => {}
            Err(error) if error.kind() == ErrorKind::Unsupported => break,
            // The free space was an estimate, or there is a quota.
            Err(error) if is_lack_of_space(&error) => {
                size = size_that_fits(size, held, start.saturating_sub(held));
                file.set_len(size)?;
                break;
            }
            Err(error) => return Err(error),
        }
    }
    file.set_len(size.max(file.metadata()?.len()))?;
    Ok(size)
}

/// Otherwise writes fail if others fill the volume.
pub fn is_reserved(file: &File, size: u64) -> bool {
    held(file).is_ok_and(|held| held >= size)
}

fn is_lack_of_space(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge)
}

#[cfg(not(target_os = "macos"))]
fn allocate(file: &File, start: u64, len: u64) -> io::Result<()> {
    match rustix::fs::fallocate(file, rustix::fs::FallocateFlags::empty(), start, len) {
        // The second is from ZFS on FreeBSD.
        Err(rustix::io::Errno::OPNOTSUPP | rustix::io::Errno::INVAL) => Err(ErrorKind::Unsupported.into()),
        outcome => Ok(outcome?),
    }
}

/// APFS copies on write, so reserved space would not be used.
#[cfg(target_os = "macos")]
fn allocate(_file: &File, _start: u64, _len: u64) -> io::Result<()> {
    Err(ErrorKind::Unsupported.into())
}

/// btrfs would otherwise need free space for each overwrite. It can change only an empty file, so all but the header
/// is dropped, unless `must_keep`. Returns false if the file is still copied on write.
#[cfg(target_os = "linux")]
pub fn overwrite_in_place(file: &File, must_keep: bool) -> io::Result<bool> {
    use std::os::unix::fs::FileExt;

    use rustix::fs::{IFlags, fstatfs, ioctl_getflags, ioctl_setflags};

    let is_in_place = || ioctl_getflags(file).is_ok_and(|flags| flags.contains(IFlags::NOCOW));
    if fstatfs(file)?.f_type as u32 != libc::BTRFS_SUPER_MAGIC as u32 || is_in_place() {
        return Ok(true);
    }
    if !must_keep {
        let mut header = [0; crate::memory::PAGE_SIZE];
        let len = file.read_at(&mut header, 0)?;
        file.set_len(0)?;
        // Its space counts as free only after this.
        rustix::fs::syncfs(file)?;
        ioctl_setflags(file, ioctl_getflags(file)?.difference(IFlags::COMPRESSED) | IFlags::NOCOW).ok();
        file.write_all_at(&header[..len], 0)?;
    }
    Ok(is_in_place())
}

#[cfg(not(target_os = "linux"))]
pub fn overwrite_in_place(_file: &File, _must_keep: bool) -> io::Result<bool> {
    Ok(true)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_leaves_a_margin_and_keeps_its_size_at_the_next_start() {
        const MIB: u64 = 1 << 20;
        for (wanted, free, size) in
            [(900, 1000, 900), (1000, 1000, 950), (5000, 1000, 950), (64, 20, 12), (64, 5, 0)]
        {
            assert_eq!(size_that_fits(wanted * MIB, 0, free * MIB), size * MIB);
            for left in [free - size, 0] {
                assert_eq!(size_that_fits(wanted * MIB, size * MIB, left * MIB), size * MIB);
            }
        }
    }
}
