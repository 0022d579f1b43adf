//! A byte string stored in pages: a large value, or all the items of one size class.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use super::page::{self, contiguous_run};
use super::{PAGE_SIZE, Page, PrefetchBatch, prefetch, short_key};

/// Tests run side by side in one process, so there each thread has its own count.
#[inline]
fn with_orphaned_bytes<T>(access: impl FnOnce(&AtomicUsize) -> T) -> T {
    static OF_PROCESS: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static OF_THREAD: AtomicUsize = const { AtomicUsize::new(0) });
    if cfg!(test) { OF_THREAD.with(access) } else { access(&OF_PROCESS) }
}

#[derive(Default)]
pub struct Blob {
    pages: Vec<Page>,
    len: usize,
    is_orphaned: AtomicBool,
}

impl Blob {
    pub fn len(&self) -> usize {
        self.len
    }

    /// Bytes of large values that have left the store but are still being sent.
    pub fn orphaned_bytes() -> usize {
        with_orphaned_bytes(|bytes| bytes.load(Relaxed))
    }

    pub fn set_orphaned(&self, is_orphaned: bool) {
        match (self.is_orphaned.swap(is_orphaned, Relaxed), is_orphaned) {
            (false, true) => _ = with_orphaned_bytes(|bytes| bytes.fetch_add(self.len, Relaxed)),
            (true, false) => _ = with_orphaned_bytes(|bytes| bytes.fetch_sub(self.len, Relaxed)),
            _ => {}
        }
    }

    /// The memory that a blob of `len` bytes takes, with its list of pages.
    pub fn memory_for(len: usize) -> usize {
        len.div_ceil(PAGE_SIZE) * (PAGE_SIZE + size_of::<Page>()) + size_of::<Self>()
    }

    /// New bytes are not cleared.
    #[inline]
    pub fn resize(&mut self, len: usize) {
        self.len = len;
        if self.pages.len() != len.div_ceil(PAGE_SIZE) {
            page::resize(&mut self.pages, len.div_ceil(PAGE_SIZE));
        }
    }

    pub fn extend(&mut self, bytes: &[u8]) {
        let end = self.len;
        self.resize(end + bytes.len());
        self.write(end, bytes);
    }

    /// Appends zeros, up to the end of the last page.
    pub fn pad_to_page(&mut self) {
        self.extend(&[0; PAGE_SIZE][..self.len.next_multiple_of(PAGE_SIZE) - self.len]);
    }

    /// Keeps only `range`, which must start a page.
    pub fn into_range(mut self, range: Range<usize>) -> Self {
        debug_assert!(range.start.is_multiple_of(PAGE_SIZE));
        self.pages.drain(..range.start / PAGE_SIZE);
        self.resize(range.len());
        self
    }

    #[inline(always)]
    pub fn write(&mut self, offset: usize, bytes: &[u8]) {
        debug_assert!(offset + bytes.len() <= self.len);
        match self
            .pages
            .get_mut(offset / PAGE_SIZE)
            .and_then(|page| page[offset % PAGE_SIZE..].get_mut(..bytes.len()))
        {
            Some(destination) => short_key::copy(destination, bytes),
            None => self.write_across_pages(offset, bytes),
        }
    }

    fn write_across_pages(&mut self, mut offset: usize, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let destination = &mut self.pages[offset / PAGE_SIZE][offset % PAGE_SIZE..];
            let (piece, rest) = bytes.split_at(bytes.len().min(destination.len()));
            destination[..piece.len()].copy_from_slice(piece);
            (offset, bytes) = (offset + piece.len(), rest);
        }
    }

    /// The bytes from `offset` to the end of its page.
    #[inline(always)]
    pub fn page_from(&self, offset: usize) -> &[u8] {
        &self.pages[offset / PAGE_SIZE][offset % PAGE_SIZE..]
    }

    #[inline(always)]
    pub fn page_from_mut(&mut self, offset: usize) -> &mut [u8] {
        &mut self.pages[offset / PAGE_SIZE][offset % PAGE_SIZE..]
    }

    /// The bytes from `offset` on, a page at a time.
    pub fn pages_from_mut(&mut self, offset: usize) -> impl Iterator<Item = &mut [u8]> {
        let (len, first) = (self.len, offset / PAGE_SIZE);
        let pages = self.pages[first..].iter_mut().zip((first * PAGE_SIZE..).step_by(PAGE_SIZE));
        pages.map(move |(page, start)| &mut page[offset.saturating_sub(start)..PAGE_SIZE.min(len - start)])
    }

    /// Prefetches the page table entry for `offset`. A long list of pages is seldom in the CPU cache.
    #[inline(always)]
    pub fn prefetch_address(&self, offset: usize) {
        if let Some(address) = self.pages.get(offset / PAGE_SIZE) {
            prefetch(address);
        }
    }

    /// Prefetches the first, middle and last cache line of `range`, which covers a short one.
    #[inline(always)]
    pub fn add_to_prefetch(&self, batch: &mut PrefetchBatch, range: Range<usize>) {
        let at = |offset: usize| &self.page_from(offset)[0];
        batch.add_all([at(range.start), at(range.start.midpoint(range.end)), at(range.end - 1)]);
    }

    /// The bytes from `offset` on, in as few slices as can be. The kernel copies long ones faster.
    pub fn runs_from(&self, mut offset: usize) -> impl Iterator<Item = &[u8]> {
        std::iter::from_fn(move || {
            let left = self.len.checked_sub(offset).filter(|&left| left > 0)?;
            let run = &contiguous_run(&self.pages[offset / PAGE_SIZE..])[offset % PAGE_SIZE..];
            offset += run.len();
            Some(&run[..run.len().min(left)])
        })
    }

    #[inline]
    pub fn segments(&self, range: Range<usize>) -> Segments<'_> {
        debug_assert!(range.end <= self.len);
        Segments { blob: self, range }
    }
}

impl Drop for Blob {
    fn drop(&mut self) {
        self.set_orphaned(false);
        self.resize(0);
    }
}

/// Part of a [`Blob`], a page at a time.
#[derive(Clone)]
pub struct Segments<'a> {
    blob: &'a Blob,
    range: Range<usize>,
}

impl Segments<'_> {
    pub fn into_vec(self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(self.range.len());
        self.append_to(&mut bytes);
        bytes
    }

    #[inline]
    pub fn append_to(self, bytes: &mut Vec<u8>) {
        self.for_each(|piece| bytes.extend_from_slice(piece));
    }
}

impl<'a> Iterator for Segments<'a> {
    type Item = &'a [u8];

    #[inline(always)]
    fn next(&mut self) -> Option<&'a [u8]> {
        if self.range.is_empty() {
            return None;
        }
        let page = self.blob.page_from(self.range.start);
        let piece = &page[..page.len().min(self.range.len())];
        self.range.start += piece.len();
        Some(piece)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_range_reads_back_what_was_written() {
        let mut random = fastrand::Rng::with_seed(1);
        let plain: Vec<u8> = (0..5 * PAGE_SIZE).map(|_| random.u8(..)).collect();
        let mut blob = Blob::default();
        plain.chunks(1500).for_each(|chunk| blob.extend(chunk));
        for _ in 0..200 {
            let start = random.usize(..=plain.len());
            let range = start..random.usize(start..=plain.len());
            assert_eq!(blob.segments(range.clone()).collect::<Vec<_>>().concat(), plain[range]);
            assert_eq!(blob.runs_from(start).collect::<Vec<_>>().concat(), plain[start..]);
        }
    }
}
