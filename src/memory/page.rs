//! One page of the pool.
#![allow(unsafe_code)]

use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;

use bytemuck::Pod;

use super::page_cache;
use super::pool::Purpose;

pub const PAGE_SIZE: usize = 4096;

/// One page, owned like a `Box`. A new page is not cleared.
pub struct Page(NonNull<Bytes>);

#[repr(C, align(4096))]
struct Bytes([u8; PAGE_SIZE]);

// SAFETY: a `Page` is the only handle to its bytes, like a `Box<[u8]>`.
unsafe impl Send for Page {}
// SAFETY: a shared `Page` only reads.
unsafe impl Sync for Page {}

impl Page {
    /// Tables are read at every request. Keeping their pages together saves TLB misses.
    pub fn for_table() -> Self {
        let mut address = 0;
        page_cache::take(Purpose::Table, 1, |taken| address = taken);
        Self::at(address)
    }

    fn at(address: usize) -> Self {
        Self(NonNull::new(std::ptr::with_exposed_provenance_mut(address)).expect("no mapping is at zero"))
    }

    /// The page as a slice of as many `T` as fit.
    #[inline(always)]
    pub fn elements<T: Pod>(&self) -> &[T] {
        const { assert!(align_of::<T>() <= PAGE_SIZE) };
        // SAFETY: as in `deref`. The page is aligned for `T`, and any bytes are a valid `T`.
        unsafe { std::slice::from_raw_parts(self.0.as_ptr().cast(), PAGE_SIZE / size_of::<T>()) }
    }

    #[inline(always)]
    pub fn elements_mut<T: Pod>(&mut self) -> &mut [T] {
        const { assert!(align_of::<T>() <= PAGE_SIZE) };
        // SAFETY: as in `elements`, and `self` is borrowed exclusively. A `T` has no padding.
        unsafe { std::slice::from_raw_parts_mut(self.0.as_ptr().cast(), PAGE_SIZE / size_of::<T>()) }
    }
}

/// Adds pages for items, or frees the last ones, all at once.
pub fn resize(pages: &mut Vec<Page>, len: usize) {
    if let Some(more) = len.checked_sub(pages.len()) {
        pages.reserve(more);
        page_cache::take(Purpose::Items, more, |address| pages.push(Page::at(address)));
    } else {
        let addresses = pages.drain(len..).map(|page| ManuallyDrop::new(page).0.as_ptr().expose_provenance());
        // SAFETY: the pages came from the cache, and these were their only handles.
        unsafe { page_cache::put(addresses) };
    }
}

/// The longest prefix of `pages` that is contiguous in memory, as one slice.
#[inline]
pub fn contiguous_run(pages: &[Page]) -> &[u8] {
    let Some(first) = pages.first() else { return &[] };
    let start = first.0.addr().get();
    let count = pages
        .iter()
        .zip(0..)
        .take_while(|(page, index)| page.0.addr().get() == start + index * PAGE_SIZE)
        .count();
    // SAFETY: the range is exactly those pages, all borrowed here. Each mapping ends in an unused
    // gap, so pages that adjoin lie in the same one.
    unsafe { std::slice::from_raw_parts(std::ptr::with_exposed_provenance(start), count * PAGE_SIZE) }
}

impl Drop for Page {
    fn drop(&mut self) {
        // SAFETY: the page came from the cache, and this was its only handle.
        unsafe { page_cache::put(std::iter::once(self.0.as_ptr().expose_provenance())) };
    }
}

impl Deref for Page {
    type Target = [u8; PAGE_SIZE];

    #[inline(always)]
    fn deref(&self) -> &Self::Target {
        // SAFETY: the page is mapped for good, initialised by the system, and owned by `self`.
        unsafe { &self.0.as_ref().0 }
    }
}

impl DerefMut for Page {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Self::Target {
        // SAFETY: as in `deref`, and `self` is borrowed exclusively.
        unsafe { &mut self.0.as_mut().0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pages_in_use_keep_their_bytes_while_others_are_released() {
        let filled = |byte: u8| {
            let mut page = Page::for_table();
            page.fill(byte);
            (byte, page)
        };
        let mut pages: Vec<_> = (0..3000).map(|n| filled(n as u8)).collect();
        pages.retain(|(byte, _)| byte % 3 == 0);
        while page_cache::release_idle_pages(0) {}
        pages.extend((0..3000).map(|n| filled(n as u8)));
        while crate::memory::restore_huge_page() {}
        assert!(pages.iter().all(|(byte, page)| page.iter().all(|found| found == byte)));
    }
}
