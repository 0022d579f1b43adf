//! What is live in each segment. The shards keep the counts, and a segment is written again only at zero.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::Extent;
use super::record::Origin;
use crate::memory::PAGE_SIZE;

#[derive(Default)]
pub struct Segment {
    /// New at each use, and rising. Zero while it is free.
    pub generation: AtomicU64,
    live_bytes: AtomicU64,
    /// `None` unless it is open.
    pub(super) tail: Mutex<Option<Tail>>,
}

/// Where the next process goes on writing after an upgrade. Otherwise a full flash would have to free a segment.
#[derive(Clone, Copy, Deserialize, Serialize)]
pub(super) struct Tail {
    /// Within the segment.
    pub offset: u64,
    pub is_for_rewrites: bool,
}

impl Segment {
    pub fn generation(&self) -> u64 {
        self.generation.load(Relaxed)
    }

    pub fn live_bytes(&self) -> u64 {
        self.live_bytes.load(Relaxed)
    }
}

pub struct Segments {
    pub size: u64,
    pub all: Box<[Segment]>,
    /// Each file's segments.
    pub by_file: Vec<Range<usize>>,
}

impl Segments {
    pub(super) fn new(size: u64, file_sizes: impl Iterator<Item = u64>) -> Self {
        let mut count = 0;
        let next_range = |file_size: u64| {
            let first = count;
            count += (file_size / size) as usize;
            first..count
        };
        let by_file = file_sizes.map(next_range).collect();
        Self { size, all: (0..count).map(|_| Segment::default()).collect(), by_file }
    }

    pub fn capacity(&self) -> u64 {
        self.size * self.all.len() as u64
    }

    pub fn live_bytes(&self) -> u64 {
        self.all.iter().map(Segment::live_bytes).sum()
    }

    pub fn in_use(&self) -> usize {
        self.all.iter().filter(|segment| segment.generation() != 0).count()
    }

    /// With the log's queues.
    pub(super) fn memory(&self) -> usize {
        self.all.len() * (size_of::<Segment>() + 3 * size_of::<usize>())
    }

    /// The longest value that surely fits in one.
    pub fn max_value_len(&self) -> usize {
        self.size as usize - 2 * PAGE_SIZE
    }

    pub fn number_at(&self, address: u64) -> usize {
        (address / self.size) as usize
    }

    /// The addresses that hold records. The first page is left for the file's header.
    pub(super) fn addresses(&self, number: usize) -> Range<u64> {
        number as u64 * self.size + PAGE_SIZE as u64..(number as u64 + 1) * self.size
    }

    pub(super) fn origin(&self, address: u64) -> Origin {
        Origin { generation: self.all[self.number_at(address)].generation(), segment_size: self.size }
    }

    pub(super) fn file_of(&self, number: usize) -> usize {
        self.by_file.partition_point(|segments| segments.end <= number)
    }

    /// The number of the address's file, and the offset within it.
    pub(super) fn locate(&self, address: u64) -> (usize, u64) {
        let file = self.file_of(self.number_at(address));
        (file, address - self.by_file[file].start as u64 * self.size)
    }

    pub fn add(&self, extent: Extent) {
        self.all[self.number_at(extent.address)].live_bytes.fetch_add(extent.len(), Relaxed);
    }

    pub fn remove(&self, extent: Extent) {
        self.all[self.number_at(extent.address)].live_bytes.fetch_sub(extent.len(), Relaxed);
    }
}
