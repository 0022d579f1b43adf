//! The flash tier: values in a log of large segments, whose items stay in their shards. docs/internals has
//! the design and the format.
//!
//! ```text
//! shard: coldest values ─▶ Writers ─▶ Log ─▶ Device    once written, a stub replaces each unchanged value
//!                          Reclaimer ◀───── Device     rewrites or evicts what is live in one segment
//! operation ─▶ stub ─▶ Blocked::Load ─▶ FlashReader ─▶ Loads ─▶ the operation runs again
//! ```

mod allocation;
mod counters;
mod decompress;
mod device;
mod file;
mod file_status;
mod files;
mod loads;
mod log;
mod options;
mod read;
pub mod reader;
mod reclaim;
mod record;
mod restart;
mod scan;
mod segments;
mod space;
pub mod storage;
mod sweep;
mod tasks;
#[cfg(test)]
pub mod tests;
mod write_limit;
mod writer;
mod writer_status;

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use anyhow::Result;

pub use counters::{Fault, FlashCounters};
pub use decompress::Decompressor;
pub use device::Device;
pub use files::open_all;
pub use loads::Loads;
pub use options::{FlashFile, FlashOptions, Tunables};
pub use read::{LoadedValue, Read, Ticket};
pub use reclaim::Reclaimer;
pub use record::Extent;
#[cfg(any(test, fuzzing))]
pub use record::fuzz as fuzz_records;
pub use restart::{Relocation, SavedFlash};
pub use segments::{Segment, Segments};
pub use tasks::FlashTasks;
pub use writer::Writer;

use crate::memory::{OwnLine, PAGE_SIZE};
use read::ReadsInFlight;
use writer_status::WriterStatus;

/// A read or a write that takes longer has stalled.
pub const IO_TIMEOUT: Duration = Duration::from_secs(2);

/// A client's write waits this long at most for the writers to free memory. Beyond it, all writes evict.
pub const MAX_WRITE_WAIT: Duration = Duration::from_millis(500);

/// Values that could move keep one part in this many of the memory, so that hot ones are not all on flash.
const MIN_MOVABLE_SHARE: usize = 32;

/// Of a background task that has nothing to do, unless it is woken.
const IDLE_PAUSE: Duration = Duration::from_millis(100);

/// A file's write buffer is divided among its writers, so that one fills its part while the others' are written.
/// Each write is padded to a page, so a small buffer has few parts.
const WRITERS_PER_FILE: RangeInclusive<usize> = 2..=4;
const MIN_BATCH_SIZE: usize = 512 << 10;

/// What the shards, the workers and the background tasks share.
pub struct Flash {
    devices: Vec<Device>,
    pub segments: Segments,
    pub tunables: Tunables,
    pub counters: FlashCounters,
    /// The most that is on its way to one file at once.
    pub write_buffer: usize,
    pub write_limit: Option<u64>,
    /// The sizes of the items whose values could move to flash, to within 2%.
    pub(super) movable_bytes: OwnLine<AtomicUsize>,
    /// The bytes of records that the policies count on.
    pub(super) usable_size: AtomicU64,
    awaits_stubs: AtomicBool,
    reads: OwnLine<ReadsInFlight>,
    writers: OwnLine<WriterStatus>,
}

impl Flash {
    /// There is a device for each file in `options`.
    pub fn new(
        devices: Vec<Device>,
        options: &FlashOptions,
        memory_limit: usize,
        max_item_size: usize,
    ) -> Result<Arc<Self>> {
        let segment_size =
            options.segment_size(devices.iter().find_map(Device::saved_segment_size), max_item_size);
        let write_buffer = (options.max_batch_size.unwrap_or(4 << 20))
            .min(memory_limit / 64 / devices.len())
            .min(segment_size as usize / 2)
            .next_multiple_of(4 * PAGE_SIZE);
        let writers =
            (write_buffer / MIN_BATCH_SIZE).clamp(*WRITERS_PER_FILE.start(), *WRITERS_PER_FILE.end());
        Ok(Arc::new(Self {
            segments: Segments::new(segment_size, options.files.iter().map(|file| file.size)),
            writers: OwnLine(WriterStatus::new(writers * devices.len())),
            devices,
            tunables: options.tunables.clone(),
            counters: FlashCounters::new()?,
            write_buffer,
            write_limit: options.write_limit,
            movable_bytes: OwnLine::default(),
            usable_size: options.files.iter().map(|file| file.size).sum::<u64>().into(),
            awaits_stubs: false.into(),
            reads: OwnLine::default(),
        }))
    }

    fn write_buffers(&self) -> usize {
        self.write_buffer * self.devices.len()
    }

    /// What one writer writes at once.
    fn batch_size(&self) -> usize {
        self.write_buffers() / self.writers.signals.len()
    }

    /// What a reclaimer reads at once. It holds the head of any record that starts in its first page.
    fn scan_size(&self) -> usize {
        self.write_buffer / 2
    }

    /// What counts against the memory limit: the batches and a scan, as values and as records, and the table of
    /// segments.
    pub fn memory(&self) -> usize {
        2 * (self.write_buffers() + self.scan_size()) + self.segments.memory()
    }

    #[inline]
    pub fn read_bytes(&self) -> usize {
        self.reads.bytes.load(Relaxed)
    }

    pub fn reads_in_flight(&self) -> usize {
        self.reads.count.load(Relaxed)
    }

    pub fn is_direct(&self) -> bool {
        self.devices.iter().all(|device| device.is_direct)
    }

    pub fn is_stalled(&self) -> bool {
        self.writers.is_stalled.load(Relaxed) || self.devices.iter().any(Device::has_overdue_reads)
    }

    /// Reports a write that does not return. Its writer cannot, so this is called from another thread.
    pub fn check_writer(&self) {
        let is_stalled = self.writers.busy_for() > IO_TIMEOUT;
        match (self.writers.is_stalled.swap(is_stalled, Relaxed), is_stalled) {
            (false, true) => {
                self.counters.count(Fault::Timeout);
                tracing::warn!(
                    "flash: a write has stalled, so values may be evicted from memory until it returns"
                );
            }
            (true, false) => tracing::info!("flash: the stalled write has returned"),
            _ => {}
        }
    }

    /// The share of `limit` that no write to flash can free, when `used` is in use. Near 1, items are evicted.
    pub fn memory_pressure(&self, used: usize, limit: usize) -> f64 {
        (used.saturating_sub(self.movable_bytes.load(Relaxed)) as f64 / limit as f64).min(1.0)
    }

    /// How many bytes could move, beyond the share of `memory` that they keep.
    fn excess_movable(&self, memory: usize) -> usize {
        self.movable_bytes.load(Relaxed).saturating_sub(memory / MIN_MOVABLE_SHARE)
    }

    /// Otherwise stubs and small items fill the memory, and must be evicted themselves. The writers go on to half
    /// as much, so that they have whole batches.
    pub(super) fn has_movable_values(&self, memory: usize) -> bool {
        self.excess_movable(memory) > memory / MIN_MOVABLE_SHARE
    }

    /// Whether a writer is about to free memory, so that nothing need be evicted for it.
    pub(super) fn will_free(&self, memory: usize) -> bool {
        self.has_movable_values(memory) && self.writers.is_ready()
    }

    /// The writers keep this much memory free, for what arrives during their writes.
    pub(super) fn headroom(&self) -> usize {
        2 * self.write_buffers()
    }

    pub(super) fn wake_writer(&self) {
        self.writers.wake_available();
    }

    /// Writes evict, instead of waiting, until a writer has made a step in good time.
    pub(super) fn report_slow_writer(&self) {
        self.writers.is_behind.store(true, Relaxed);
    }

    /// The device of an address, and the offset within it.
    fn locate(&self, address: u64) -> (&Device, u64) {
        let (device, offset) = self.segments.locate(address);
        (&self.devices[device], offset)
    }
}
