//! A large value being received, written into its pages as it arrives.

use std::io::{self, IoSliceMut};
use std::sync::Arc;
use std::time::Instant;

use arrayvec::ArrayVec;

use crate::memory::{self, Blob, PAGE_SIZE};
use crate::store::{Loan, Value};
use crate::time;

const PAGES_PER_READ: usize = 64;

pub struct Upload {
    remaining: usize,
    /// `None` once shed. The rest of the value is then discarded, and the write refused.
    value: Option<Blob>,
    /// Covers the whole value, if the buffer budget had no room for it.
    pub loan: Option<Loan>,
    pub started: Instant,
}

impl Upload {
    pub(super) fn new(len: usize) -> Self {
        Self { remaining: len, value: Some(Blob::default()), loan: None, started: time::now() }
    }

    #[inline]
    pub fn received(&self) -> usize {
        self.value.as_ref().map_or(0, Blob::len)
    }

    #[inline]
    pub fn remaining(&self) -> usize {
        self.remaining
    }

    pub(super) fn value(&self) -> Option<&Blob> {
        self.value.as_ref()
    }

    /// Frees the value. Returns whether there was one.
    pub fn discard(&mut self) -> bool {
        self.loan = None;
        self.value.take().is_some()
    }

    /// Frees what it has received, to receive that again. Returns its length.
    pub fn rewind(&mut self) -> usize {
        let received = self.value.as_mut().map_or(0, |value| std::mem::take(value).len());
        self.remaining += received;
        received
    }

    #[inline]
    pub fn wants_bytes(&self) -> bool {
        self.remaining > 0 && self.value.is_some()
    }

    /// Lets `store` keep a reference to the value. If it does not, the value stays here.
    pub(super) fn share<T>(&mut self, store: impl FnOnce(Option<Value>) -> T) -> T {
        let value = self.value.take().map(Arc::new);
        let outcome = store(value.as_ref().map(Value::Large));
        self.value = value.and_then(Arc::into_inner);
        outcome
    }

    fn discard_unless_room_for(&mut self, bytes: usize) {
        if !memory::has_room_for(bytes) {
            self.discard();
        }
    }

    /// Consumes the value's bytes from the start of `input`.
    pub(super) fn take_from(&mut self, input: &mut &[u8]) {
        let piece = input.split_off(..input.len().min(self.remaining)).unwrap_or_default();
        self.discard_unless_room_for(self.remaining);
        if let Some(value) = &mut self.value {
            value.extend(piece);
        }
        self.remaining -= piece.len();
    }

    /// Lets `read` write directly into the value, with any excess going to `beyond`. Returns the bytes
    /// written to each.
    pub fn receive(
        &mut self,
        beyond: &mut [u8],
        read: impl FnOnce(&mut [IoSliceMut]) -> io::Result<usize>,
    ) -> io::Result<(usize, usize)> {
        self.discard_unless_room_for(self.remaining);
        let Some(value) = &mut self.value else { return Ok((0, 0)) };
        let (start, capacity) = (value.len(), self.remaining.min(PAGES_PER_READ * PAGE_SIZE));
        value.resize(start + capacity);
        let buffers = value.pages_from_mut(start).chain((capacity == self.remaining).then_some(beyond));
        let received =
            read(&mut buffers.map(IoSliceMut::new).collect::<ArrayVec<_, { PAGES_PER_READ + 2 }>>());
        let within = received.as_ref().map_or(0, |&received| received.min(capacity));
        // Truncate to what arrived: the rest holds another item's stale data, and a declared length alone
        // must not hold memory.
        value.resize(start + within);
        self.remaining -= within;
        Ok((within, received? - within))
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;

    #[test]
    fn a_value_is_the_same_however_it_arrives() {
        let mut random = fastrand::Rng::with_seed(1);
        for len in [16_001, 5 * PAGE_SIZE, PAGES_PER_READ * PAGE_SIZE + 100, 1 << 20] {
            let mut sent = vec![0; len + 2];
            random.fill(&mut sent);
            let (mut upload, mut beyond, mut past) = (Upload::new(len), [0; 8], 0);
            let (mut first, mut unread) = sent.split_at(random.usize(..5000));
            upload.take_from(&mut first);
            while upload.wants_bytes() {
                let mut arrived = &unread[..unread.len().min([0, 1, 9000, len][random.usize(..4)])];
                let within;
                (within, past) =
                    upload.receive(&mut beyond, |buffers| arrived.read_vectored(buffers)).unwrap();
                unread = &unread[within + past..];
                assert_eq!(upload.value.as_ref().unwrap().len(), len - upload.remaining);
            }
            let value = upload.value.unwrap();
            assert!(value.runs_from(0).chain([&beyond[..past], unread]).collect::<Vec<_>>().concat() == sent);
        }
    }
}
