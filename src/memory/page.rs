//! The process's pool of pages, taken from the system in huge pages where it grants them.
#![allow(unsafe_code)]

use std::alloc::{Layout, handle_alloc_error};
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;

use bytemuck::Pod;
use parking_lot::Mutex;

pub const PAGE_SIZE: usize = 4096;
const HUGE_PAGE: usize = 2 << 20;
/// Address space is reserved this much at a time, and costs nothing until it is touched.
const RESERVATION: usize = 64 << 20;
/// A small cache stays on small pages, so that it is not rounded up to a huge one.
const SMALL_PAGES_UP_TO: usize = 2 * HUGE_PAGE;

static POOL: Mutex<Pool> =
    Mutex::new(Pool { idle: Vec::new(), released: Vec::new(), fresh: [0..0, 0..0], touched: 0 });

#[derive(Clone, Copy)]
enum Purpose {
    Items,
    Table,
}

/// Holds pages by address. Mappings are never unmapped, so every address stays valid.
struct Pool {
    /// Free and resident.
    idle: Vec<usize>,
    /// Free, and given back to the system until next written.
    released: Vec<usize>,
    /// Reserved and never used, for each purpose.
    fresh: [std::ops::Range<usize>; 2],
    touched: usize,
}

impl Pool {
    fn take(&mut self, purpose: Purpose) -> usize {
        self.idle.pop().or_else(|| self.released.pop()).unwrap_or_else(|| self.take_fresh(purpose))
    }

    #[cold]
    fn take_fresh(&mut self, purpose: Purpose) -> usize {
        let fresh = &mut self.fresh[purpose as usize];
        if fresh.start == fresh.end {
            let start = reserve(RESERVATION + HUGE_PAGE).next_multiple_of(HUGE_PAGE);
            *fresh = start..start + RESERVATION;
        }
        let address = fresh.start;
        if address.is_multiple_of(HUGE_PAGE) && self.touched >= SMALL_PAGES_UP_TO {
            // SAFETY: a whole huge page of `fresh` starts here, and nobody else refers to it.
            unsafe { back_with_huge_page(address) };
        }
        fresh.start += PAGE_SIZE;
        self.touched += PAGE_SIZE;
        address
    }
}

fn reserve(bytes: usize) -> usize {
    let (access, kind) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANON);
    // SAFETY: a new anonymous mapping, at an address of the system's choice, aliases nothing.
    let mapping = unsafe { libc::mmap(std::ptr::null_mut(), bytes, access, kind, -1, 0) };
    if mapping == libc::MAP_FAILED {
        handle_alloc_error(Layout::new::<[u8; RESERVATION]>());
    }
    mapping.expose_provenance()
}

/// # Safety
/// `address` must start an aligned, mapped huge page that nothing refers to.
unsafe fn back_with_huge_page(address: usize) {
    let start = std::ptr::with_exposed_provenance_mut::<u8>(address);
    // The advice is withdrawn after the first touch. The huge page stays, but the kernel will not
    // later fill released pages in again to rebuild it.
    #[cfg(target_os = "linux")]
    // SAFETY: the caller owns the range, and neither advice changes its contents.
    unsafe {
        libc::madvise(start.cast(), HUGE_PAGE, libc::MADV_HUGEPAGE);
        start.write_volatile(0);
        libc::madvise(start.cast(), HUGE_PAGE, libc::MADV_NOHUGEPAGE);
    }
    #[cfg(not(target_os = "linux"))]
    let _ = start;
}

/// Returns up to `max` idle pages to the system, leaving at least `keep`. Returns the number released.
pub fn release_idle_pages(keep: usize, max: usize) -> usize {
    let mut pages = {
        let idle = &mut POOL.lock().idle;
        idle.split_off(idle.len().saturating_sub(max).max(keep).min(idle.len()))
    };
    pages.sort_unstable();
    for run in pages.chunk_by(|page, next| page + PAGE_SIZE == *next) {
        let start = std::ptr::with_exposed_provenance_mut(run[0]);
        // SAFETY: the pages are mapped, and neither the pool nor any `Page` holds them now. Where
        // the system's pages are larger it would round the length up, so only whole ones are named.
        unsafe {
            let system_page = libc::sysconf(libc::_SC_PAGESIZE) as usize;
            libc::madvise(start, run.len() * PAGE_SIZE / system_page * system_page, libc::MADV_DONTNEED);
        }
    }
    POOL.lock().released.extend(&pages);
    pages.len()
}

/// One page, owned like a `Box`. A new page is not cleared.
pub struct Page(NonNull<Bytes>);

#[repr(C, align(4096))]
struct Bytes([u8; PAGE_SIZE]);

// SAFETY: a `Page` is the only handle to its bytes, like a `Box<[u8]>`.
unsafe impl Send for Page {}
// SAFETY: a shared `Page` only reads.
unsafe impl Sync for Page {}

impl Page {
    pub fn new() -> Self {
        Self::of(Purpose::Items)
    }

    /// Tables are read at every request. Keeping their pages together saves TLB misses.
    pub fn for_table() -> Self {
        Self::of(Purpose::Table)
    }

    fn of(purpose: Purpose) -> Self {
        let address = std::ptr::with_exposed_provenance_mut(POOL.lock().take(purpose));
        Self(NonNull::new(address).expect("a mapping is never at address zero"))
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
        POOL.lock().idle.push(self.0.as_ptr().expose_provenance());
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
            let mut page = Page::new();
            page.fill(byte);
            (byte, page)
        };
        let mut pages: Vec<_> = (0..3000).map(|n| filled(n as u8)).collect();
        pages.retain(|(byte, _)| byte % 3 == 0);
        release_idle_pages(0, usize::MAX);
        pages.extend((0..3000).map(|n| filled(n as u8)));
        assert!(pages.iter().all(|(byte, page)| page.iter().all(|found| found == byte)));
    }
}
