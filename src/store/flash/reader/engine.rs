//! Makes reads without blocking the worker that asks for them.

use std::os::fd::RawFd;
use std::sync::Arc;
use std::task::Waker;

use super::pool::{Mailbox, ThreadPool};
use super::uring::Ring;
use super::{Completion, IoEngine, MAX_IN_FLIGHT};
use crate::store::flash::Read;

/// io_uring, or else each file's pool of threads.
pub struct SystemEngine {
    ring: Option<Ring>,
    pools: Arc<[ThreadPool]>,
    mailbox: Arc<Mailbox>,
}

impl SystemEngine {
    /// `waker` is called when a thread of a pool has finished a read.
    pub fn new(pools: Arc<[ThreadPool]>, waker: Waker) -> Self {
        Self { ring: None, pools, mailbox: Mailbox::new(waker) }
    }

    /// `watch` gets a descriptor that is readable when a read has ended.
    pub fn try_io_uring(&mut self, watch: impl FnOnce(RawFd) -> std::io::Result<()>) {
        let ring = Ring::new(MAX_IN_FLIGHT).and_then(|ring| watch(ring.fd()).map(|()| ring));
        self.ring = ring.inspect_err(|error| tracing::debug!("no io_uring for flash: {error}")).ok();
    }
}

impl IoEngine for SystemEngine {
    fn start(&mut self, number: u64, read: Read) {
        let refused = match &mut self.ring {
            Some(ring) => ring.start(number, read),
            None => Some(read),
        };
        if let Some(read) = refused {
            self.pools[read.file()].start(number, read, Arc::clone(&self.mailbox));
        }
    }

    fn poll(&mut self) -> Vec<Completion> {
        let mut completions = self.mailbox.take();
        if let Some(ring) = &mut self.ring {
            ring.poll(&mut completions, |number, read| {
                self.pools[read.file()].start(number, read, Arc::clone(&self.mailbox))
            });
        }
        completions
    }
}
