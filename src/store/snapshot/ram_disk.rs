//! A snapshot on a RAM disk takes memory too, so each side frees what the other has taken over.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

/// The start of the file stays, so that a load which is cut short leaves a file that is known to be ours.
const KEPT: u64 = 4096;
const STEP: u64 = 4 << 20;

pub fn is_in_ram(folder: &Path) -> bool {
    const RAMFS_MAGIC: u64 = 0x8584_58f6;
    const TMPFS_MAGIC: u64 = 0x0102_1994;
    cfg!(target_os = "linux")
        && rustix::fs::statfs(folder)
            .is_ok_and(|found| [TMPFS_MAGIC, RAMFS_MAGIC].contains(&(found.f_type as u64)))
}

/// Frees the file's blocks behind it. A foreign file is rejected long before the first step.
pub struct ConsumingReader {
    file: File,
    position: u64,
    freed: u64,
}

impl ConsumingReader {
    pub fn new(file: File) -> Self {
        Self { file, position: 0, freed: KEPT }
    }
}

impl Read for ConsumingReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.file.read(buffer)?;
        self.position += len as u64;
        if self.position >= self.freed + STEP {
            #[cfg(target_os = "linux")]
            {
                use rustix::fs::{FallocateFlags, fallocate};
                fallocate(
                    &self.file,
                    FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE,
                    self.freed,
                    STEP,
                )
                .ok();
            }
            self.freed += STEP;
        }
        Ok(len)
    }
}
