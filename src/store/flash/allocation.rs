//! Reserves the flash files' space on their volumes, which it never fills.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;

/// Of the room that the files could take, one part in this many stays free.
const MARGIN_SHARE: u64 = 20;
const MIN_MARGIN: u64 = 8 << 20;

fn margin(room: u64) -> u64 {
    MIN_MARGIN.max(room / MARGIN_SHARE).next_multiple_of(1 << 20)
}

/// What a file asks of its volume.
#[derive(Clone, Copy)]
pub struct Claim {
    pub wanted: u64,
    /// It keeps this, so that a restart loses nothing to others' files.
    pub held: u64,
}

/// The sizes of one volume's files, of which the first are served first. If not all fits, `set_aside` stays free too.
pub fn sizes_that_fit(claims: &[Claim], free: u64, set_aside: u64) -> Vec<u64> {
    let growth = |claim: &Claim| claim.wanted.saturating_sub(claim.held);
    let mut spare = free.saturating_sub(margin(free + claims.iter().map(|claim| claim.held).sum::<u64>()));
    if claims.iter().map(growth).sum::<u64>() > spare {
        spare = spare.saturating_sub(set_aside) >> 20 << 20;
    }
    let size = |claim: &Claim| {
        let granted = growth(claim).min(spare);
        spare -= granted;
        claim.wanted.min(claim.held + granted)
    };
    claims.iter().map(size).collect()
}

pub fn held(file: &File) -> io::Result<u64> {
    file.metadata().map(|found| found.len().min(found.blocks() * 512))
}

pub fn free_space(file: &File) -> io::Result<u64> {
    let volume = rustix::fs::fstatvfs(file)?;
    // Some filesystems do not tell their size.
    Ok(if volume.f_blocks == 0 { u64::MAX / 2 } else { volume.f_bavail * volume.f_frsize })
}

/// Returns the size that the file may use, and leaves it at least that long. That is less than `size` only if the free
/// space was an estimate, or there is a quota.
pub fn reserve(file: &File, size: u64) -> io::Result<u64> {
    let (held, len) = (held(file)?, file.metadata()?.len());
    // XFS and ZFS want as much free space as one call names, even where the file already has it.
    let step = margin(size);
    for start in (if held == len { held } else { 0 }..size).step_by(step as usize) {
        match allocate(file, start, step.min(size - start)) {
            Ok(()) => {}
            Err(error) if error.kind() == ErrorKind::Unsupported => break,
            Err(error) if is_lack_of_space(&error) => {
                let size = held.max(start.saturating_sub(step)).min(size);
                return file.set_len(size).map(|()| size);
            }
            Err(error) => return Err(error),
        }
    }
    file.set_len(size.max(len)).map(|()| size)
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

    /// All in MiB.
    fn fit<const N: usize>(wanted: [u64; N], held: [u64; N], free: u64, set_aside: u64) -> Vec<u64> {
        let claims: [_; N] =
            std::array::from_fn(|at| Claim { wanted: wanted[at] << 20, held: held[at] << 20 });
        sizes_that_fit(&claims, free << 20, set_aside << 20).iter().map(|size| size >> 20).collect()
    }

    #[test]
    fn a_file_leaves_a_margin_and_keeps_its_size_at_the_next_start() {
        for (wanted, free, size) in
            [(900, 1000, 900), (1000, 1000, 950), (5000, 1000, 950), (64, 20, 12), (64, 5, 0)]
        {
            assert_eq!(fit([wanted], [0], free, 0), [size]);
            assert_eq!([free - size, 0].map(|left| fit([wanted], [size], left, 0)), [[size]; 2]);
        }
    }

    #[test]
    fn the_files_of_a_volume_share_one_margin_and_leave_room_for_a_snapshot_if_they_are_cut() {
        assert_eq!(fit([600, 600, 600], [0, 0, 100], 900, 0), [600, 250, 100]);
        assert_eq!(fit([600, 600], [0, 0], 1000, 200), [600, 150]);
        assert_eq!(fit([600, 300], [0, 0], 1000, 200), [600, 300]);
    }
}
