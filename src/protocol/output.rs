//! Replies waiting to be sent. Large values are shared with the store, not copied.

use std::collections::VecDeque;
use std::io::IoSlice;
use std::sync::Arc;

use super::dump::Dump;
use super::line::{self, LineWriter};
use super::reply_buffer::ReplyBuffer;
use crate::memory::Blob;
use crate::store::StoredValue;
use crate::store::watch::Watch;

/// Backpressure: past either limit, no more requests are processed until the client reads.
const MAX_COPIED_BYTES: usize = 48 << 10;
const MAX_SHARED_BYTES: usize = 256 << 10;

#[derive(Default)]
pub struct Output {
    pub bytes: ReplyBuffer,
    /// Each large value, with the offset in `bytes` where it belongs.
    large: VecDeque<(usize, Arc<Blob>)>,
    shared: usize,
    bytes_sent: usize,
    /// Bytes already sent of the first large value.
    large_sent: usize,
    /// A key dump in progress. Later requests wait for it.
    pub(super) dump: Option<Box<Dump>>,
    /// After `watch`, the connection carries only log lines.
    pub watch: Option<Watch>,
    /// The connection is closing because of a bad request.
    pub is_failure: bool,
}

impl Output {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty() && self.large.is_empty()
    }

    /// The total size of the queued large values.
    #[inline]
    pub fn shared(&self) -> usize {
        self.shared
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.bytes.len() >= MAX_COPIED_BYTES || self.shared >= MAX_SHARED_BYTES || self.dump.is_some()
    }

    #[inline(always)]
    pub(super) fn put(&mut self, bytes: &[u8]) -> &mut Self {
        self.bytes.put(bytes);
        self
    }

    /// Appends one short line, with a single capacity check.
    #[inline(always)]
    pub(super) fn line(&mut self, write: impl FnOnce(&mut LineWriter)) -> &mut Self {
        let mut line = LineWriter::new(self.bytes.spare(line::MAX_LEN));
        write(&mut line);
        let len = line.len();
        self.bytes.commit(len);
        self
    }

    #[inline(always)]
    pub(super) fn number(&mut self, number: impl itoa::Integer + TryInto<u16>) -> &mut Self {
        self.line(|line| _ = line.number(number))
    }

    #[inline(always)]
    pub(super) fn value(&mut self, value: StoredValue) -> &mut Self {
        match value {
            StoredValue::Inline(segments) => {
                for piece in segments {
                    self.bytes.put(piece);
                }
            }
            StoredValue::Large(blob) => {
                self.shared += blob.len();
                self.large.push_back((self.bytes.len(), Arc::clone(blob)));
            }
        }
        self
    }

    /// The unsent bytes, if they are contiguous.
    #[inline]
    pub fn contiguous(&self) -> Option<&[u8]> {
        self.large.is_empty().then(|| &self.bytes[self.bytes_sent..])
    }

    /// The unsent bytes, in order, for a vectored write.
    pub fn slices(&self) -> impl Iterator<Item = IoSlice<'_>> {
        let (mut from, mut skip) = (self.bytes_sent, self.large_sent);
        let up_to_last_large = self.large.iter().flat_map(move |(offset, blob)| {
            let before = &self.bytes[std::mem::replace(&mut from, *offset)..*offset];
            std::iter::once(before).chain(blob.runs_from(std::mem::take(&mut skip)))
        });
        let rest = &self.bytes[self.large.back().map_or(self.bytes_sent, |(offset, _)| *offset)..];
        up_to_last_large.chain([rest]).filter(|slice| !slice.is_empty()).map(IoSlice::new)
    }

    /// Discards bytes that were sent.
    pub fn advance(&mut self, mut sent: usize) {
        while let Some((offset, blob)) = self.large.front() {
            let before = sent.min(offset - self.bytes_sent);
            let within = (sent - before).min(blob.len() - self.large_sent);
            (self.bytes_sent, self.large_sent) = (self.bytes_sent + before, self.large_sent + within);
            sent -= before + within;
            if self.large_sent < blob.len() {
                return;
            }
            (self.shared, self.large_sent) = (self.shared - blob.len(), 0);
            self.large.pop_front();
        }
        self.bytes_sent += sent;
        if self.bytes_sent == self.bytes.len() {
            self.bytes.clear();
            self.bytes_sent = 0;
        }
    }
}
