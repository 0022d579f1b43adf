//! A stub for targets without io_uring. The thread pool then makes every read.

use std::io::{self, ErrorKind};
use std::os::fd::RawFd;

use super::Completion;
use crate::store::flash::Read;

pub enum Ring {}

impl Ring {
    pub fn new(_entries: usize) -> io::Result<Self> {
        Err(ErrorKind::Unsupported.into())
    }

    pub fn fd(&self) -> RawFd {
        match *self {}
    }

    pub fn start(&mut self, _number: u64, _read: Read) -> Option<Read> {
        match *self {}
    }

    pub fn poll(&mut self, _completions: &mut Vec<Completion>, _retry: impl FnMut(u64, Read)) {
        match *self {}
    }
}
