//! What holds a flash file's bytes. Each call may transfer fewer than were asked for.

use std::fs::File;
use std::io::{self, IoSlice, IoSliceMut};
use std::os::fd::{AsFd, BorrowedFd};

use nix::sys::uio::{preadv, pwritev};

pub trait Storage: Send + Sync {
    fn read_at(&self, buffers: &mut [IoSliceMut], offset: u64) -> io::Result<usize>;
    fn write_at(&self, buffers: &[IoSlice], offset: u64) -> io::Result<usize>;
    fn sync(&self) -> io::Result<()>;

    /// For io_uring.
    #[allow(dead_code, reason = "most targets have no io_uring")]
    fn fd(&self) -> Option<BorrowedFd<'_>> {
        None
    }
}

impl Storage for File {
    fn read_at(&self, buffers: &mut [IoSliceMut], offset: u64) -> io::Result<usize> {
        Ok(preadv(self, buffers, offset as _)?)
    }

    fn write_at(&self, buffers: &[IoSlice], offset: u64) -> io::Result<usize> {
        Ok(pwritev(self, buffers, offset as _)?)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }

    fn fd(&self) -> Option<BorrowedFd<'_>> {
        Some(self.as_fd())
    }
}

/// A file in memory, for the tests and the fuzzers. Clones share their bytes.
#[cfg(any(test, fuzzing))]
#[derive(Clone, Default)]
pub struct MemoryStorage(pub std::sync::Arc<parking_lot::Mutex<Vec<u8>>>);

#[cfg(any(test, fuzzing))]
impl Storage for MemoryStorage {
    /// What was never written reads as zeros.
    fn read_at(&self, buffers: &mut [IoSliceMut], offset: u64) -> io::Result<usize> {
        let (mut bytes, len) = (self.0.lock(), buffers.iter().map(|buffer| buffer.len()).sum::<usize>());
        let end = bytes.len().max(offset as usize + len);
        bytes.resize(end, 0);
        io::Read::read_vectored(&mut &bytes[offset as usize..], buffers)
    }

    fn write_at(&self, buffers: &[IoSlice], offset: u64) -> io::Result<usize> {
        let mut bytes = self.0.lock();
        let mut cursor = io::Cursor::new(&mut *bytes);
        cursor.set_position(offset);
        io::Write::write_vectored(&mut cursor, buffers)
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}
