//! A connection in memory. Like an edge-triggered socket, it raises an event only when something changes.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::io::{self, ErrorKind, IoSlice, IoSliceMut, Read};
use std::rc::Rc;

use crate::server::net::Transport;

#[derive(Default)]
pub struct Pipe {
    to_server: VecDeque<u8>,
    to_client: Vec<u8>,
    /// In each direction.
    capacity: usize,
    /// The server's last send found no room.
    is_full: bool,
    pub is_reset: bool,
    pub is_closed: bool,
    pub has_event: bool,
}

impl Pipe {
    pub fn new(capacity: usize) -> Rc<RefCell<Self>> {
        Rc::new(RefCell::new(Self { capacity, ..Self::default() }))
    }

    pub fn room(&self) -> usize {
        self.capacity - self.to_server.len()
    }

    pub fn has_replies(&self) -> bool {
        !self.to_client.is_empty()
    }

    /// Returns how many of the bytes fit.
    pub fn write(&mut self, bytes: &[u8]) -> usize {
        let len = bytes.len().min(self.room());
        self.to_server.extend(&bytes[..len]);
        self.has_event |= len > 0;
        len
    }

    pub fn read(&mut self, limit: usize, replies: &mut Vec<u8>) -> usize {
        let len = limit.min(self.to_client.len());
        replies.extend(self.to_client.drain(..len));
        self.has_event |= len > 0 && std::mem::take(&mut self.is_full);
        len
    }

    pub fn reset(&mut self) {
        (self.is_reset, self.has_event) = (true, true);
    }
}

pub struct ServerEnd {
    pipe: Rc<RefCell<Pipe>>,
    is_readable: bool,
    /// Counts the transfers of its worker.
    progress: Rc<Cell<u64>>,
}

impl ServerEnd {
    pub fn new(pipe: Rc<RefCell<Pipe>>, progress: Rc<Cell<u64>>) -> Self {
        Self { pipe, is_readable: false, progress }
    }

    pub fn pipe(&self) -> Rc<RefCell<Pipe>> {
        Rc::clone(&self.pipe)
    }

    pub fn on_event(&mut self) {
        let pipe = self.pipe.borrow();
        self.is_readable |= pipe.is_reset || !pipe.to_server.is_empty();
    }

    fn count(&self, bytes: usize) -> usize {
        self.progress.update(|progress| progress + bytes as u64);
        bytes
    }
}

impl Transport for ServerEnd {
    fn is_readable(&self) -> bool {
        self.is_readable
    }

    fn receive(&mut self, buffers: &mut [IoSliceMut]) -> io::Result<usize> {
        let mut pipe = self.pipe.borrow_mut();
        if pipe.is_reset {
            return Err(ErrorKind::ConnectionReset.into());
        }
        let received = (&*pipe.to_server.make_contiguous()).read_vectored(buffers)?;
        pipe.to_server.drain(..received);
        self.is_readable = received == buffers.iter().map(|buffer| buffer.len()).sum::<usize>();
        Ok(self.count(received))
    }

    fn can_peek(&self) -> bool {
        self.pipe.borrow().capacity >= 64 << 10
    }

    fn peek(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut pipe = self.pipe.borrow_mut();
        if pipe.is_reset {
            return Err(ErrorKind::ConnectionReset.into());
        }
        let peeked = (&*pipe.to_server.make_contiguous()).read(buffer)?;
        self.is_readable = peeked == buffer.len();
        Ok(peeked)
    }

    fn discard(&mut self, len: usize) -> io::Result<()> {
        self.pipe.borrow_mut().to_server.drain(..self.count(len));
        Ok(())
    }

    fn send(&mut self, slices: &[IoSlice]) -> io::Result<usize> {
        let mut pipe = self.pipe.borrow_mut();
        let before = pipe.to_client.len();
        pipe.is_full = before == pipe.capacity;
        if pipe.is_reset || pipe.is_full {
            return Err(if pipe.is_reset { ErrorKind::BrokenPipe } else { ErrorKind::WouldBlock }.into());
        }
        for slice in slices {
            let room = pipe.capacity - pipe.to_client.len();
            pipe.to_client.extend(&slice[..slice.len().min(room)]);
        }
        Ok(self.count(pipe.to_client.len() - before))
    }

    fn close(&mut self) {}
}

impl Drop for ServerEnd {
    fn drop(&mut self) {
        self.pipe.borrow_mut().is_closed = true;
    }
}
