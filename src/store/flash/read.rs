//! One value's way from flash to a request. Its pages are the ones that the reply is sent from.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::device::Device;
use super::record::{Origin, Window};
use super::{Extent, Fault, Flash};
use crate::memory::Blob;
use crate::store::{MAX_INLINE_VALUE, StoredBytes};

/// Names one record for all time: an address is used again, but never in the same generation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ticket {
    pub extent: Extent,
    generation: u64,
}

impl Ticket {
    /// The shard that holds the record's stub must be locked.
    pub fn new(flash: &Flash, extent: Extent) -> Self {
        Self { extent, generation: flash.segments.origin(extent.address).generation }
    }

    /// The memory that its read takes.
    pub fn buffer_len(self) -> usize {
        let pages = self.extent.pages();
        (pages.end - pages.start) as usize
    }
}

pub enum LoadedValue {
    Inline(Blob, Range<usize>),
    Large(Arc<Blob>),
}

impl LoadedValue {
    pub fn bytes(&self) -> StoredBytes<'_> {
        match self {
            Self::Inline(pages, range) => StoredBytes::Inline(pages.segments(range.clone())),
            Self::Large(blob) => StoredBytes::Large(blob),
        }
    }
}

#[derive(Default)]
pub(super) struct ReadsInFlight {
    pub count: AtomicUsize,
    /// Of their buffers.
    pub bytes: AtomicUsize,
}

/// Counts a read's pages against the buffer limit until it is dropped.
struct Charge(Arc<Flash>, usize);

impl Drop for Charge {
    fn drop(&mut self) {
        self.0.reads.count.fetch_sub(1, Relaxed);
        self.0.reads.bytes.fetch_sub(self.1, Relaxed);
    }
}

/// A read in flight. It owns its pages, so it may outlive the request that wanted it.
pub struct Read {
    charge: Charge,
    ticket: Ticket,
    key: Box<[u8]>,
    pages: Blob,
}

impl Read {
    pub fn new(flash: &Arc<Flash>, ticket: Ticket, key: Box<[u8]>) -> Self {
        let mut pages = Blob::default();
        pages.resize(ticket.buffer_len());
        flash.reads.count.fetch_add(1, Relaxed);
        flash.reads.bytes.fetch_add(pages.len(), Relaxed);
        Self { charge: Charge(Arc::clone(flash), pages.len()), ticket, key, pages }
    }

    /// Its device, the offset of its first page, and where the pages go.
    pub(super) fn transfer(&mut self) -> (&Device, u64, &mut Blob) {
        let (device, offset) = self.charge.0.locate(self.ticket.extent.pages().start);
        (device, offset, &mut self.pages)
    }

    /// The number of its file.
    pub fn file(&self) -> usize {
        self.charge.0.segments.locate(self.ticket.extent.address).0
    }

    /// Blocks.
    pub fn run(mut self) -> Option<LoadedValue> {
        let (device, offset, pages) = self.transfer();
        let outcome = device.read_into(offset, pages);
        self.finish(outcome)
    }

    /// Checks what was read. A failure is counted and logged.
    pub(super) fn finish(self, outcome: io::Result<()>) -> Option<LoadedValue> {
        let (flash, Ticket { extent, generation }) = (&self.charge.0, self.ticket);
        let (device, window) =
            (flash.locate(extent.address).0, Window { start: extent.pages().start, pages: self.pages });
        if let Err(error) = outcome {
            flash.counters.count(Fault::Read);
            device.warn(format_args!("a read failed, and is a miss: {error}"));
            return None;
        }
        let Some(value) =
            window.verify(Origin { generation, segment_size: flash.segments.size }, extent, &self.key)
        else {
            // Otherwise the segment was reclaimed during the read, which is no fault.
            if Ticket::new(flash, extent) == self.ticket {
                flash.counters.count(Fault::Checksum);
                device.warn("a record is damaged, and is a miss");
            }
            return None;
        };
        Some(if value.len() > MAX_INLINE_VALUE {
            LoadedValue::Large(Arc::new(window.pages.into_range(value)))
        } else {
            LoadedValue::Inline(window.pages, value)
        })
    }
}
