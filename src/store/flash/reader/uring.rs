//! Reads through io_uring.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, RawFd};

use io_uring::types::Fd;
use io_uring::{IoUring, opcode};
use slab::Slab;

use super::Completion;
use crate::memory::PAGE_SIZE;
use crate::store::flash::Read;
use crate::store::flash::device::MAX_IO_SLICES;

struct Submitted {
    number: u64,
    read: Read,
    _buffers: Vec<libc::iovec>,
}

// SAFETY: the pointers lead to pages that the `Read` beside them owns, and only the kernel follows them.
unsafe impl Send for Submitted {}

pub struct Ring {
    ring: IoUring,
    submitted: Slab<Submitted>,
}

impl Ring {
    pub fn new(entries: usize) -> io::Result<Self> {
        Ok(Self { ring: IoUring::new(entries as u32)?, submitted: Slab::new() })
    }

    pub fn fd(&self) -> RawFd {
        self.ring.as_raw_fd()
    }

    /// Queues a read, or returns it if the ring is full or the read too long for one call.
    pub fn start(&mut self, number: u64, mut read: Read) -> Option<Read> {
        let mut buffers: Vec<libc::iovec> = Vec::new();
        let (device, offset, pages) = read.transfer();
        let Some(file) = device.storage.fd().map(|file| file.as_raw_fd()) else { return Some(read) };
        for page in pages.pages_from_mut(0) {
            let start = page.as_mut_ptr().cast();
            match buffers.last_mut().filter(|last| last.iov_base.wrapping_byte_add(last.iov_len) == start) {
                Some(last) => last.iov_len += PAGE_SIZE,
                None => buffers.push(libc::iovec { iov_base: start, iov_len: PAGE_SIZE }),
            }
        }
        let entry = self.submitted.vacant_entry();
        let request = opcode::Readv::new(Fd(file), buffers.as_ptr(), buffers.len() as u32);
        let request = request.offset(offset).build().user_data(entry.key() as u64);
        // SAFETY: the file, the pages and their list belong to `submitted`, unmoved and unused, until the read
        // completes. If it never does, they are leaked.
        if buffers.len() > MAX_IO_SLICES || unsafe { self.ring.submission().push(&request) }.is_err() {
            return Some(read);
        }
        entry.insert(Submitted { number, read, _buffers: buffers });
        None
    }

    /// Submits the queued reads, and collects those that have ended. Any that has failed or is short goes to `retry`:
    /// some kernels end a good read so, with `EAGAIN` or `EINTR`.
    pub fn poll(&mut self, completions: &mut Vec<Completion>, mut retry: impl FnMut(u64, Read)) {
        let queue = self.ring.submission();
        let must_enter = !queue.is_empty() || queue.cq_overflow();
        drop(queue);
        if must_enter {
            // After a failure they stay queued, for the next call.
            self.ring.submit().ok();
        }
        for done in self.ring.completion() {
            let Submitted { number, mut read, .. } = self.submitted.remove(done.user_data() as usize);
            if usize::try_from(done.result()) == Ok(read.transfer().2.len()) {
                completions.push((number, read.finish(Ok(()))));
            } else {
                retry(number, read);
            }
        }
    }
}

impl Drop for Ring {
    /// The kernel may still write to the pages.
    fn drop(&mut self) {
        self.submitted.drain().for_each(std::mem::forget);
    }
}
