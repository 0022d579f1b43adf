//! Item memory. Each size class is one dense array of chunks, which may straddle pages. A freed chunk is
//! filled with the class's last one, so memory moves freely between classes. Filling the latest hole is
//! deferred, because the write that caused the eviction often has the same size.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::sync::Arc;

use bytemuck::{Pod, Zeroable};

use super::classes::{CHUNK_SIZES, CLASSES, LARGE, class_for};
use super::header::{Header, MAX_HEADER_LEN, MIN_HEADER_LEN};
use crate::memory::{Blob, PAGE_SIZE, Page, PrefetchBatch, prefetch, short_key};
use crate::store::{MAX_INLINE_VALUE, MAX_KEY_LEN, Seconds, StoredBytes, Value};

const MAX_HEAD_LEN: usize = MAX_HEADER_LEN + MAX_KEY_LEN;

/// A class, and a chunk's number within it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct Location(u32);

impl Location {
    fn new(class: usize, chunk: usize) -> Self {
        Self((chunk << 8 | class) as u32)
    }

    #[inline]
    pub fn class(self) -> usize {
        self.0 as u8 as usize
    }

    #[inline]
    fn chunk(self) -> usize {
        self.0 as usize >> 8
    }

    #[inline]
    fn offset(self) -> usize {
        self.chunk() * chunk_size(self.class())
    }
}

#[inline]
fn chunk_size(class: usize) -> usize {
    CHUNK_SIZES[class].into()
}

/// The class of an item whose value has `len` bytes, and the memory that it takes.
#[inline]
pub fn measure(header: &Header, len: usize) -> (usize, usize) {
    if len > MAX_INLINE_VALUE {
        return (LARGE, large_size(len));
    }
    let class = class_for(header.len() + usize::from(header.key_len) + len);
    (class, chunk_size(class))
}

fn large_size(len: usize) -> usize {
    chunk_size(LARGE) + Blob::memory_for(len)
}

/// A connection may still be sending the value. From now on it counts against the buffer budget.
fn release(value: Arc<Blob>) {
    if Arc::strong_count(&value) > 1 {
        value.set_orphaned(true);
    }
}

/// A copy of the header and key that start here, and of whatever follows them.
#[cold]
fn straddling_head(chunks: &Blob, start: usize) -> [u8; MAX_HEAD_LEN] {
    let mut head = [0; MAX_HEAD_LEN];
    let mut room = &mut head[..];
    for piece in chunks.segments(start..chunks.len().min(start + MAX_HEAD_LEN)) {
        let (filled, rest) = room.split_at_mut(piece.len());
        filled.copy_from_slice(piece);
        room = rest;
    }
    head
}

pub struct Arena {
    classes: Box<[Blob; CLASSES]>,
    /// The value of each chunk of the class `LARGE`.
    large_values: Vec<Arc<Blob>>,
    hole: Option<Location>,
    used: usize,
    classes_in_use: usize,
    moving: Vec<u8>,
}

impl Drop for Arena {
    fn drop(&mut self) {
        self.large_values.drain(..).for_each(release);
    }
}

impl Arena {
    pub fn new() -> Self {
        let classes = Box::new(std::array::from_fn(|_| Blob::default()));
        Self { classes, large_values: Vec::new(), hole: None, used: 0, classes_in_use: 0, moving: Vec::new() }
    }

    /// The sum of the items' sizes.
    pub fn used(&self) -> usize {
        self.used
    }

    /// The page tables, plus half a page for each class in use. Counting whole pages would make evictions
    /// come in bursts.
    pub fn overhead(&self) -> usize {
        self.used / PAGE_SIZE * size_of::<Page>() + self.classes_in_use * PAGE_SIZE / 2
    }

    /// A class, a size and how many items have it, for all the sizes in use.
    pub fn sizes(&self) -> impl Iterator<Item = (usize, usize, usize)> {
        let holes = |class| usize::from(self.hole.is_some_and(|hole| hole.class() == class));
        let inline = (0..LARGE).map(move |class| {
            (class, chunk_size(class), self.classes[class].len() / chunk_size(class) - holes(class))
        });
        let large = self.large_values.iter().map(|blob| (LARGE, large_size(blob.len()), 1));
        inline.chain(large).filter(|&(_, _, count)| count > 0)
    }

    pub fn largest(&self, count: usize) -> impl Iterator<Item = Location> {
        let mut large: Vec<_> = (0..self.large_values.len()).collect();
        if large.len() > count {
            large.select_nth_unstable_by_key(count, |&chunk| Reverse(self.large_values[chunk].len()));
        }
        let of_class = |class: usize| {
            (0..self.classes[class].len() / chunk_size(class)).map(move |chunk| Location::new(class, chunk))
        };
        let all = large
            .into_iter()
            .map(|chunk| Location::new(LARGE, chunk))
            .chain((0..LARGE).rev().flat_map(of_class));
        all.filter(|&location| Some(location) != self.hole).take(count)
    }

    /// Up to `count` items of each class, evenly spaced.
    pub fn sample(&self, count: usize) -> impl Iterator<Item = Location> {
        let of_class = move |class: usize| {
            let chunks = self.classes[class].len() / chunk_size(class);
            (0..chunks).step_by(chunks.div_ceil(count).max(1)).map(move |chunk| Location::new(class, chunk))
        };
        (0..CLASSES).flat_map(of_class).filter(|&location| Some(location) != self.hole)
    }

    #[inline(always)]
    pub fn size(&self, location: Location) -> usize {
        match location.class() {
            LARGE => large_size(self.large_values[location.chunk()].len()),
            class => chunk_size(class),
        }
    }

    #[inline]
    pub fn push(&mut self, class: usize, header: &Header, key: &[u8], value: Value) -> Location {
        let location = self.hole.take_if(|hole| hole.class() == class).unwrap_or_else(|| self.grow(class));
        if let Value::Large(blob) = value {
            self.large_values.push(Arc::clone(blob));
        }
        self.used += self.size(location);
        self.write(location, header, key, value);
        location
    }

    #[inline]
    fn grow(&mut self, class: usize) -> Location {
        let chunks = &mut self.classes[class];
        let location = Location::new(class, chunks.len() / chunk_size(class));
        self.classes_in_use += usize::from(chunks.len() == 0);
        chunks.resize(chunks.len() + chunk_size(class));
        location
    }

    /// Replaces an item by another of its class.
    #[inline]
    pub fn write(&mut self, location: Location, header: &Header, key: &[u8], value: Value) {
        let (chunks, start) = (&mut self.classes[location.class()], location.offset());
        match (header.encode(), header.len()) {
            // A copy of a known length needs no call.
            (bytes, MIN_HEADER_LEN) => chunks.write(start, &bytes[..MIN_HEADER_LEN]),
            (bytes, len) => chunks.write(start, &bytes[..len]),
        }
        chunks.write(start + header.len(), key);
        match value {
            Value::Inline(bytes) => chunks.write(start + header.len() + key.len(), bytes),
            Value::Large(blob) => {
                let old = std::mem::replace(&mut self.large_values[location.chunk()], Arc::clone(blob));
                self.used = self.used + large_size(blob.len()) - large_size(old.len());
                release(old);
                blob.set_orphaned(false);
            }
        }
    }

    /// Frees a chunk. The previous hole must have been closed, and a large item's hole must be closed
    /// before any other use of the arena.
    #[inline]
    pub fn vacate(&mut self, location: Location) {
        debug_assert!(self.hole.is_none());
        self.used -= self.size(location);
        self.hole = Some(location);
    }

    /// If an item has moved into the hole, returns where it was and where it is.
    #[inline]
    pub fn close_hole(&mut self) -> Option<(Location, Location)> {
        let location = self.hole.take()?;
        let class = location.class();
        if class == LARGE {
            release(self.large_values.swap_remove(location.chunk()));
        }
        let chunks = &mut self.classes[class];
        let last = chunks.len() - chunk_size(class);
        let moved = (location.offset() != last).then(|| {
            self.moving.clear();
            chunks.segments(last..chunks.len()).append_to(&mut self.moving);
            chunks.write(location.offset(), &self.moving);
            (Location::new(class, last / chunk_size(class)), location)
        });
        chunks.resize(last);
        self.classes_in_use -= usize::from(last == 0);
        moved
    }

    #[inline(always)]
    pub fn header(&self, location: Location) -> Header {
        let (chunks, start) = (&self.classes[location.class()], location.offset());
        match chunks.page_from(start).first_chunk() {
            Some(bytes) => Header::decode(bytes),
            None => Header::decode(&straddling_head(chunks, start).as_chunks().0[0]),
        }
    }

    /// Saves a change of the marks or of the last access.
    #[inline(always)]
    pub fn write_first_word(&mut self, location: Location, header: &Header) {
        let page = self.classes[location.class()].page_from_mut(location.offset());
        page[..4].copy_from_slice(&header.first_word().to_le_bytes());
    }

    #[inline(always)]
    pub fn mark_read(&mut self, location: Location, now: Seconds) {
        let page = self.classes[location.class()].page_from_mut(location.offset());
        if let Some(first_word) = page.first_chunk_mut() {
            Header::mark_read(first_word, now);
        }
    }

    /// The item's header, if it has this key.
    #[inline(always)]
    pub fn header_with_key(&self, location: Location, key: &[u8]) -> Option<Header> {
        let (chunks, joined) = (&self.classes[location.class()], &mut None);
        let mut head = chunks.page_from(location.offset());
        if head.len() < MAX_HEADER_LEN + key.len() {
            head = joined.insert(straddling_head(chunks, location.offset()));
        }
        let stored = head.get(Header::key_range(head.first_chunk()?))?;
        short_key::equal(stored, key).then_some(Header::decode(head.first_chunk()?))
    }

    /// Copies the rare key that straddles two pages.
    #[inline(always)]
    pub fn key(&self, location: Location) -> Cow<'_, [u8]> {
        self.contiguous_key(location).map_or_else(|| self.straddling_key(location).into(), Cow::Borrowed)
    }

    #[inline(always)]
    fn contiguous_key(&self, location: Location) -> Option<&[u8]> {
        let page = self.classes[location.class()].page_from(location.offset());
        page.get(Header::key_range(page.first_chunk()?))
    }

    #[cold]
    fn straddling_key(&self, location: Location) -> Vec<u8> {
        let header = self.header(location);
        let start = location.offset() + header.len();
        self.classes[location.class()].segments(start..start + usize::from(header.key_len)).into_vec()
    }

    #[inline(always)]
    pub fn value(&self, location: Location, header: &Header) -> (usize, StoredBytes<'_>) {
        if location.class() == LARGE {
            let blob = &self.large_values[location.chunk()];
            return (blob.len(), StoredBytes::Large(blob));
        }
        let start = location.offset() + header.len() + usize::from(header.key_len);
        let len = usize::from(header.inline_len);
        (len, StoredBytes::Inline(self.classes[location.class()].segments(start..start + len)))
    }

    #[inline(always)]
    pub fn prefetch_page(&self, location: Location) {
        self.classes[location.class()].prefetch_address(location.offset());
    }

    /// Prefetches the header and a key of typical length.
    #[inline(always)]
    pub fn prefetch_head(&self, location: Location) {
        let page = self.classes[location.class()].page_from(location.offset());
        page.iter().step_by(40).take(2).for_each(prefetch);
    }

    /// Prefetches an item's first cache lines. The hardware prefetcher handles the rest.
    #[inline(always)]
    pub fn add_to_prefetch(&self, batch: &mut PrefetchBatch, location: Location) {
        let (start, len) = (location.offset(), chunk_size(location.class()).min(192));
        self.classes[location.class()].add_to_prefetch(batch, start..start + len);
    }
}
