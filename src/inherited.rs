//! The sockets and locked files that pass from one process to the next in an upgrade.

use std::fs::{File, Metadata};
use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use socket2::{SockAddr, SockRef, Socket};

/// Each descriptor is known by its own address or inode, so the two processes' settings need not be compared.
#[derive(Default)]
pub struct Inherited {
    /// Those of the previous process that this one has not taken. They close with this.
    offered: Vec<OwnedFd>,
    kept: Kept,
}

/// Copies of those that this process uses, for the next.
#[derive(Default)]
pub struct Kept {
    /// The ports stay open until these are dropped.
    sockets: Vec<OwnedFd>,
    files: Vec<Arc<File>>,
}

impl Kept {
    pub fn descriptors(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.sockets.iter().map(AsFd::as_fd).chain(self.files.iter().map(AsFd::as_fd))
    }
}

/// It is not zero, and the same in every process.
pub fn file_id(file: &Metadata) -> u64 {
    xxhash_rust::xxh3::xxh3_64([file.dev(), file.ino()].map(u64::to_le_bytes).as_flattened()) | 1
}

impl Inherited {
    pub fn new(offered: Vec<OwnedFd>) -> Self {
        Self { offered, kept: Kept::default() }
    }

    fn take(&mut self, is_wanted: impl Fn(&OwnedFd) -> bool) -> Option<OwnedFd> {
        self.offered.iter().position(is_wanted).map(|index| self.offered.swap_remove(index))
    }

    fn socket(&mut self, is_wanted: impl Fn(SockAddr) -> bool) -> Option<Socket> {
        self.take(|offered| SockRef::from(offered).local_addr().is_ok_and(&is_wanted)).map(Socket::from)
    }

    pub fn take_tcp(&mut self, address: SocketAddr) -> Option<Socket> {
        self.socket(|bound| bound.as_socket() == Some(address))
    }

    pub fn take_unix(&mut self, path: &Path) -> Option<Socket> {
        let wanted = path.canonicalize().ok()?;
        self.socket(|bound| {
            bound.as_pathname().is_some_and(|bound| bound.canonicalize().is_ok_and(|bound| bound == wanted))
        })
    }

    /// It comes with its lock.
    pub fn take_file(&mut self, path: &Path) -> Option<File> {
        let wanted = path.metadata().ok()?;
        let is_wanted =
            |found: rustix::fs::Stat| (found.st_dev, found.st_ino) == (wanted.dev() as _, wanted.ino() as _);
        self.take(|offered| rustix::fs::fstat(offered).is_ok_and(is_wanted)).map(File::from)
    }

    pub fn keep_socket(&mut self, socket: Socket) -> io::Result<Socket> {
        self.kept.sockets.push(socket.try_clone()?.into());
        Ok(socket)
    }

    pub fn keep_file(&mut self, file: &Arc<File>) {
        self.kept.files.push(Arc::clone(file));
    }

    pub fn into_kept(self) -> Kept {
        self.kept
    }
}
