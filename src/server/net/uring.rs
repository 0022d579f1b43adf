//! Batches writes to many sockets into one io_uring system call. The writes are non-blocking, so all have
//! completed when the call returns.
#![allow(unsafe_code)]

use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, BorrowedFd};

use io_uring::types::Fd;
use io_uring::{IoUring, opcode};

/// Usable only on the thread that created it. The default value is closed, and sends nothing.
#[derive(Default)]
pub struct Uring(Option<IoUring>);

impl Uring {
    /// Fails before Linux 6.1, and where the system forbids it, as most containers do.
    pub fn new(max_writes: usize) -> io::Result<Self> {
        let ring = IoUring::builder().setup_single_issuer().setup_defer_taskrun().build(max_writes as u32)?;
        Ok(Self(Some(ring)))
    }

    #[inline]
    pub fn is_open(&self) -> bool {
        self.0.is_some()
    }

    /// Adds the bytes written to each socket to its entry in `sent`. A failed write adds none.
    pub fn send(&mut self, writes: &[(BorrowedFd, &[u8])], sent: &mut [usize]) {
        // On error or panic the ring is dropped, which discards any unsubmitted writes.
        let Some(mut ring) = self.0.take() else { return };
        let mut queue = ring.submission();
        for (&(socket, bytes), number) in writes.iter().zip(0..).take(queue.capacity()) {
            let write = opcode::Send::new(Fd(socket.as_raw_fd()), bytes.as_ptr(), bytes.len() as u32);
            // SAFETY: the socket and the bytes are borrowed until this function returns. With
            // `MSG_DONTWAIT` each write completes during submission, and none stays queued after this
            // call.
            unsafe { queue.push(&write.flags(libc::MSG_DONTWAIT).build().user_data(number)).ok() };
        }
        drop(queue);
        match submit(&mut ring, sent) {
            Ok(()) => self.0 = Some(ring),
            Err(error) => tracing::warn!("io_uring failed, so a worker goes on without it: {error}"),
        }
    }
}

fn submit(ring: &mut IoUring, sent: &mut [usize]) -> io::Result<()> {
    let mut left = ring.submission().len();
    while left > 0 {
        let submitted = ring.submit_and_wait(left);
        for done in ring.completion() {
            sent[done.user_data() as usize] += usize::try_from(done.result()).unwrap_or(0);
            left -= 1;
        }
        if let Some(error) = submitted.err().filter(|error| error.kind() != ErrorKind::Interrupted) {
            return Err(error);
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::io::Read;
    use std::os::fd::AsFd;
    use std::os::unix::net::UnixStream;

    use super::*;

    #[test]
    fn each_socket_gets_what_is_reported_and_none_is_waited_for() {
        let [live, stalled] = [(); 2].map(|()| UnixStream::pair().unwrap());
        let (orphan, flood) = (UnixStream::pair().unwrap().0, vec![7; 16 << 20]);
        let writes =
            [(&stalled.0, &flood[..]), (&stalled.0, b"late"), (&orphan, b"lost"), (&live.0, b"hello")];
        let (mut ring, mut sent) = (Uring::new(4).unwrap_or_default(), [0; 4]);
        let is_allowed = ring.is_open();
        ring.send(&writes.map(|(socket, bytes)| (socket.as_fd(), bytes)), &mut sent);

        assert_eq!((ring.is_open(), sent[0] > 0), (is_allowed, is_allowed));
        assert_eq!(sent[1..], [0, 0, if is_allowed { 5 } else { 0 }]);
        for ((writer, mut reader), expected) in [(stalled, &flood[..sent[0]]), (live, &b"hello"[..sent[3]])] {
            drop(writer);
            let mut received = Vec::new();
            reader.read_to_end(&mut received).unwrap();
            assert!(received == expected);
        }
    }
}
