//! A stub for targets without io_uring. Each connection then makes its own write call.

use std::io::{self, ErrorKind};
use std::os::fd::BorrowedFd;

#[derive(Default)]
pub struct Uring(());

impl Uring {
    pub fn new(_max_writes: usize) -> io::Result<Self> {
        Err(ErrorKind::Unsupported.into())
    }

    pub fn is_open(&self) -> bool {
        false
    }

    pub fn send(&mut self, _writes: &[(BorrowedFd, &[u8])], _sent: &mut [usize]) {}
}
