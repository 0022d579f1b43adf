//! Replies waiting to be sent. Large values are shared with the store, not copied.

use std::collections::VecDeque;
use std::io::IoSlice;
use std::sync::Arc;

use super::dump::Dump;
use super::line::{self, LineWriter};
use super::reply_buffer::ReplyBuffer;
use crate::memory::Blob;
use crate::store::compress::format::Decoder;
use crate::store::watch::Watch;
use crate::store::{MAX_INLINE_VALUE, StoredBytes, StoredValue};

/// Backpressure: past either limit, no more requests are processed until the client reads.
const MAX_COPIED_BYTES: usize = 48 << 10;
const MAX_SHARED_BYTES: usize = 256 << 10;

/// A compressed large value is decoded this much at a time, between other connections' turns.
const DECODED_AT_ONCE: usize = 128 << 10;

enum Large {
    Plain(Arc<Blob>),
    Compressed(Box<Decoder>),
    /// A part of a compressed value, and the decoder as it was before that part.
    Decoded(Blob, Box<Decoder>),
}

impl Large {
    fn plain(&self) -> Option<&Blob> {
        match self {
            Self::Plain(blob) => Some(blob),
            Self::Decoded(blob, _) => Some(blob),
            Self::Compressed(_) => None,
        }
    }
}

#[derive(Default)]
pub struct Output {
    pub bytes: ReplyBuffer,
    /// Each large value, with the offset in `bytes` where it belongs.
    large: VecDeque<(usize, Large)>,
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
        if value.dictionary.is_some() {
            return self.compressed_value(value);
        }
        match value.bytes {
            StoredBytes::Large(blob) => {
                self.shared += blob.len();
                self.large.push_back((self.bytes.len(), Large::Plain(Arc::clone(blob))));
            }
            inline => {
                for piece in inline.segments() {
                    self.bytes.put(piece);
                }
            }
        }
        self
    }

    #[inline(never)]
    fn compressed_value(&mut self, value: StoredValue) -> &mut Self {
        let len = value.plain_len;
        if let Some(dictionary) = value.dictionary.filter(|_| len <= MAX_INLINE_VALUE) {
            value.decode_small(dictionary, |room| self.bytes.spare(room));
            self.bytes.commit(len);
        } else if let Some(decoder) = value.detach().decoder() {
            self.shared += len;
            self.large.push_back((self.bytes.len(), Large::Compressed(Box::new(decoder))));
        }
        self
    }

    /// Whether [`Output::decode_next`] must come before the next large value can be sent.
    #[inline]
    pub fn needs_decoding(&self) -> bool {
        matches!(self.large.front(), Some((_, Large::Compressed(_))))
    }

    #[cold]
    pub fn decode_next(&mut self) {
        let Some((offset, Large::Compressed(decoder))) = self.large.front_mut() else { return };
        let (offset, before) = (*offset, decoder.clone());
        let plain = decoder.take(DECODED_AT_ONCE).expect("a value was checked when it was stored");
        if decoder.left() == 0 {
            self.large.pop_front();
        }
        self.large.push_front((offset, Large::Decoded(plain, before)));
    }

    /// Frees the decoded part while the client is not reading, so that a slow reader holds no more than it would
    /// of a plain value.
    #[cold]
    pub fn drop_decoded(&mut self) {
        if let Some((offset, Large::Decoded(plain, before))) =
            self.large.pop_front_if(|(_, value)| matches!(value, Large::Decoded(..)))
        {
            if before.left() > plain.len() {
                self.large.pop_front();
            }
            self.large.push_front((offset, Large::Compressed(before)));
        }
    }

    /// The unsent bytes, if they are contiguous.
    #[inline]
    pub fn contiguous(&self) -> Option<&[u8]> {
        self.large.is_empty().then(|| &self.bytes[self.bytes_sent..])
    }

    /// The unsent bytes, in order, for a vectored write. They stop before a compressed value.
    pub fn slices(&self) -> impl Iterator<Item = IoSlice<'_>> {
        let (mut from, mut skip) = (self.bytes_sent, self.large_sent);
        let plain = self.large.iter().map_while(|(offset, value)| Some((*offset, value.plain()?)));
        let (count, start) = plain.clone().fold((0, from), |(count, _), (offset, _)| (count + 1, offset));
        let rest = &self.bytes[start..self.large.get(count).map_or(self.bytes.len(), |(offset, _)| *offset)];
        let up_to_last_large = plain.flat_map(move |(offset, blob)| {
            let before = &self.bytes[std::mem::replace(&mut from, offset)..offset];
            std::iter::once(before).chain(blob.runs_from(std::mem::take(&mut skip)))
        });
        up_to_last_large.chain([rest]).filter(|slice| !slice.is_empty()).map(IoSlice::new)
    }

    /// A copy of all that is yet to be sent. `None` during a dump or a watch, which have no end.
    pub(super) fn unsent(&self) -> Option<Vec<u8>> {
        let (mut unsent, mut from, mut skip) = (Vec::new(), self.bytes_sent, self.large_sent);
        for (offset, value) in &self.large {
            unsent.extend_from_slice(&self.bytes[std::mem::replace(&mut from, *offset)..*offset]);
            let decoded =
                if let Large::Compressed(decoder) = value { decoder.clone().take(usize::MAX) } else { None };
            let plain = value.plain().or(decoded.as_ref())?;
            plain.runs_from(std::mem::take(&mut skip)).for_each(|run| unsent.extend_from_slice(run));
        }
        unsent.extend_from_slice(&self.bytes[from..]);
        (self.dump.is_none() && self.watch.is_none()).then_some(unsent)
    }

    /// Discards bytes that were sent.
    pub fn advance(&mut self, mut sent: usize) {
        while let Some((offset, value)) = self.large.front()
            && let Some(blob) = value.plain()
        {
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
        if self.bytes_sent == self.bytes.len() && self.large.is_empty() {
            self.bytes.clear();
            self.bytes_sent = 0;
        }
    }
}
