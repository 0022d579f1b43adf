//! The flash tier: values in a log of large segments, whose items stay in their shards. docs/internals has
//! the design and the format.
//!
//! ```text
//! shard: coldest values ─▶ Writer ─▶ Log ─▶ Device     once written, a stub replaces each unchanged value
//!                          Reclaimer ◀──── Device      rewrites or evicts what is live in one segment
//! operation ─▶ stub ─▶ Blocked::Load ─▶ FlashReader ─▶ Loads ─▶ the operation runs again
//! ```

mod counters;
mod decompress;
mod device;
mod file;
mod loads;
mod log;
mod options;
mod read;
pub mod reader;
mod reclaim;
mod record;
mod restart;
mod segments;
pub mod storage;
mod sweep;
#[cfg(test)]
pub mod tests;
mod write_limit;
mod writer;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::Result;

pub use counters::{Fault, FlashCounters};
pub use device::Device;
pub use loads::Loads;
pub use options::{FlashFile, FlashOptions, Tunables};
pub use read::{LoadedValue, Read, Ticket};
pub use record::Extent;
#[cfg(any(test, fuzzing))]
pub use record::fuzz as fuzz_records;
pub use restart::{Relocation, SavedFlash};
pub use segments::{Segment, Segments};
pub use writer::Writer;

use crate::memory::PAGE_SIZE;
use crate::store::Wakeup;
use crate::time;

/// A read or a write that takes longer has stalled.
pub const IO_TIMEOUT: Duration = Duration::from_secs(2);

/// A client's write waits this long at most for the writer to free memory. Beyond it, all writes evict.
pub const MAX_WRITE_WAIT: Duration = Duration::from_millis(500);

/// Values that could move keep one part in this many of the memory, so that hot ones are not all on flash.
const MIN_MOVABLE_SHARE: usize = 32;

/// What the shards, the workers and the writer share.
pub struct Flash {
    devices: Vec<Device>,
    pub segments: Segments,
    pub tunables: Tunables,
    pub counters: FlashCounters,
    /// The most that is written at once.
    pub batch_size: usize,
    pub write_limit: Option<u64>,
    /// The sizes of the items whose values could move to flash.
    pub(super) movable_bytes: AtomicUsize,
    /// The bytes of records that the policies count on.
    pub(super) usable_size: AtomicU64,
    /// Reads in flight, and their buffers.
    reads: AtomicUsize,
    read_bytes: AtomicUsize,
    writer: WriterStatus,
}

struct WriterStatus {
    wakeup: Arc<Wakeup>,
    /// It has space, and budget, and a device that keeps up.
    can_write: AtomicBool,
    epoch: Instant,
    /// When its current read or write began, in milliseconds since `epoch`.
    busy_since: AtomicU64,
    is_stalled: AtomicBool,
}

const NOT_BUSY: u64 = u64::MAX;

impl WriterStatus {
    fn now(&self) -> u64 {
        time::since(self.epoch).as_millis() as u64
    }

    fn busy_for(&self) -> Duration {
        Duration::from_millis(self.now().saturating_sub(self.busy_since.load(Relaxed)))
    }
}

impl Flash {
    /// Locks the files, and reserves their space. What they hold is not touched yet.
    pub fn open(options: &FlashOptions, memory_limit: usize, max_item_size: usize) -> Result<Arc<Self>> {
        Self::new(file::open_all(options)?, options, memory_limit, max_item_size)
    }

    /// There is a device for each file in `options`.
    pub fn new(
        devices: Vec<Device>,
        options: &FlashOptions,
        memory_limit: usize,
        max_item_size: usize,
    ) -> Result<Arc<Self>> {
        let segment_size =
            options.segment_size(devices.iter().find_map(Device::saved_segment_size), max_item_size)?;
        let batch_size =
            options.max_batch_size.unwrap_or(4 << 20).min(memory_limit / 64).min(segment_size as usize / 2);
        Ok(Arc::new(Self {
            segments: Segments::new(segment_size, options.files.iter().map(|file| file.size)),
            devices,
            tunables: options.tunables.clone(),
            counters: FlashCounters::new()?,
            batch_size: batch_size.next_multiple_of(4 * PAGE_SIZE),
            write_limit: options.write_limit,
            movable_bytes: 0.into(),
            usable_size: options.files.iter().map(|file| file.size).sum::<u64>().into(),
            reads: 0.into(),
            read_bytes: 0.into(),
            writer: WriterStatus {
                wakeup: Arc::default(),
                can_write: false.into(),
                epoch: time::now(),
                busy_since: NOT_BUSY.into(),
                is_stalled: false.into(),
            },
        }))
    }

    /// What counts against the memory limit: a batch as values and as records, and the table of segments.
    pub fn memory(&self) -> usize {
        2 * self.batch_size + self.segments.memory()
    }

    #[inline]
    pub fn read_bytes(&self) -> usize {
        self.read_bytes.load(Relaxed)
    }

    pub fn reads_in_flight(&self) -> usize {
        self.reads.load(Relaxed)
    }

    pub fn is_direct(&self) -> bool {
        self.devices.iter().all(|device| device.is_direct)
    }

    pub fn is_stalled(&self) -> bool {
        self.writer.is_stalled.load(Relaxed) || self.devices.iter().any(Device::has_overdue_reads)
    }

    /// Reports a write that does not return. The writer cannot, so this is called from another thread.
    pub fn check_writer(&self) {
        let is_stalled = self.writer.busy_for() > IO_TIMEOUT;
        match (self.writer.is_stalled.swap(is_stalled, Relaxed), is_stalled) {
            (false, true) => {
                self.counters.count(Fault::Timeout);
                tracing::warn!(
                    "flash: a write has stalled, so values are evicted from memory until it returns"
                );
            }
            (true, false) => tracing::info!("flash: the stalled write has returned"),
            _ => {}
        }
    }

    /// How many bytes could move, beyond the share of `memory` that they keep.
    fn excess_movable(&self, memory: usize) -> usize {
        self.movable_bytes.load(Relaxed).saturating_sub(memory / MIN_MOVABLE_SHARE)
    }

    /// Otherwise stubs and small items fill the memory, and must be evicted themselves. The writer goes on to half
    /// as much, so that it has whole batches.
    pub(super) fn has_movable_values(&self, memory: usize) -> bool {
        self.excess_movable(memory) > memory / MIN_MOVABLE_SHARE
    }

    /// Whether the writer is about to free memory, so that nothing need be evicted for it.
    pub(super) fn will_free(&self, memory: usize) -> bool {
        self.has_movable_values(memory)
            && self.writer.can_write.load(Relaxed)
            && self.writer.busy_for() < MAX_WRITE_WAIT
    }

    /// The writer keeps this much memory free, for what arrives during a write.
    pub(super) fn headroom(&self) -> usize {
        2 * self.batch_size
    }

    pub(super) fn wake_writer(&self) {
        if self.writer.can_write.load(Relaxed) {
            self.writer.wakeup.wake();
        }
    }

    /// Writes evict, instead of waiting, until the writer has made a step in good time.
    pub(super) fn report_slow_writer(&self) {
        self.writer.can_write.store(false, Relaxed);
    }

    /// Runs one of the writer's calls to a device, where others can see how long it takes.
    fn timed<T>(&self, call: impl FnOnce() -> T) -> T {
        self.writer.busy_since.store(self.writer.now(), Relaxed);
        let outcome = call();
        if self.writer.busy_for() >= MAX_WRITE_WAIT {
            self.report_slow_writer();
        }
        self.writer.busy_since.store(NOT_BUSY, Relaxed);
        outcome
    }

    /// The device of an address, and the offset within it.
    fn locate(&self, address: u64) -> (&Device, u64) {
        let (device, offset) = self.segments.locate(address);
        (&self.devices[device], offset)
    }
}
