//! The system calls behind the page pool.
//!
//! A reservation is advised against huge pages, or the kernel would refill released pages to rebuild them. The
//! advice is lifted from a region only while it is first touched or collapsed. So a reservation stays one mapping.
#![allow(unsafe_code)]

use std::ops::Range;

pub const HUGE_PAGE: usize = 2 << 20;

/// Elsewhere a mapping reserves no swap anyway.
#[cfg(target_os = "linux")]
const NO_RESERVE: libc::c_int = libc::MAP_NORESERVE;
#[cfg(not(target_os = "linux"))]
const NO_RESERVE: libc::c_int = 0;

/// To be tried in order. Locked memory needs the second, `MADV_DONTNEED_LOCKED` of Linux 5.18.
#[cfg(target_os = "linux")]
const RELEASE_ADVICE: [libc::c_int; 2] = [libc::MADV_DONTNEED, 24];
/// Here `MADV_DONTNEED` would keep the contents, and so write them to swap.
#[cfg(not(target_os = "linux"))]
const RELEASE_ADVICE: [libc::c_int; 1] = [libc::MADV_FREE];

fn map(bytes: usize) -> Option<*mut libc::c_void> {
    let (access, kind) =
        (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANON | NO_RESERVE);
    // SAFETY: a new anonymous mapping, at an address of the system's choice, aliases nothing.
    Some(unsafe { libc::mmap(std::ptr::null_mut(), bytes, access, kind, -1, 0) })
        .filter(|&start| start != libc::MAP_FAILED)
}

/// Maps `bytes` for good, aligned to a huge page and followed by an unused gap. Fails unless the system would
/// grant `headroom` more.
pub fn reserve(bytes: usize, headroom: usize) -> Option<Range<usize>> {
    let (len, headroom) = (bytes + HUGE_PAGE, headroom.next_multiple_of(HUGE_PAGE));
    let mapping = map(len + headroom)?;
    let address = mapping.expose_provenance();
    // SAFETY: the mapping is new, and nothing refers to it. Touching it before it is ever split lets the kernel
    // merge its parts again.
    unsafe {
        libc::munmap(mapping.byte_add(len), headroom);
        #[cfg(target_os = "linux")]
        advise(address..address + len, libc::MADV_NOHUGEPAGE);
        mapping.cast::<u8>().write_volatile(0);
    }
    let start = address.next_multiple_of(HUGE_PAGE);
    Some(start..start + bytes)
}

/// # Safety
/// `range` must be reserved, and if the advice changes its contents, nothing may refer to it.
unsafe fn advise(range: Range<usize>, advice: libc::c_int) -> bool {
    // SAFETY: the caller's promise.
    unsafe { libc::madvise(std::ptr::with_exposed_provenance_mut(range.start), range.len(), advice) == 0 }
}

/// # Safety
/// `address` must start a reserved huge page that nothing refers to.
pub unsafe fn back_with_huge_page(address: usize) {
    #[cfg(target_os = "linux")]
    // SAFETY: the caller owns the range.
    unsafe {
        advise(address..address + HUGE_PAGE, libc::MADV_HUGEPAGE);
        std::ptr::with_exposed_provenance_mut::<u8>(address).write_volatile(0);
        advise(address..address + HUGE_PAGE, libc::MADV_NOHUGEPAGE);
    }
    #[cfg(not(target_os = "linux"))]
    let _ = address;
}

/// Rebuilds a huge page from its small ones. It needs Linux 6.1, and does nothing before.
pub fn collapse(address: usize) {
    #[cfg(target_os = "linux")]
    {
        const MADV_COLLAPSE: libc::c_int = 25;
        // The call would ignore this setting.
        static IS_ALLOWED: std::sync::LazyLock<bool> = std::sync::LazyLock::new(|| {
            std::fs::read_to_string("/sys/kernel/mm/transparent_hugepage/enabled")
                .is_ok_and(|modes| !modes.contains("[never]"))
        });
        for advice in
            [libc::MADV_HUGEPAGE, MADV_COLLAPSE, libc::MADV_NOHUGEPAGE].into_iter().filter(|_| *IS_ALLOWED)
        {
            // SAFETY: none of these changes any contents.
            unsafe { advise(address..address + HUGE_PAGE, advice) };
        }
    }
    #[cfg(not(target_os = "linux"))]
    let _ = address;
}

/// Returns the memory of `range` to the system. It is zero, or unchanged, when next read.
///
/// # Safety
/// `range` must be reserved, and nothing may refer to it.
pub unsafe fn release(range: Range<usize>) {
    // SAFETY: the caller owns the range. Where the system's pages are larger, only whole ones are named.
    unsafe {
        let page = libc::sysconf(libc::_SC_PAGESIZE) as usize;
        let range = range.start.next_multiple_of(page)..range.end / page * page;
        // Unmapping part of a huge page frees nothing until it is split, which this advice does at once.
        #[cfg(target_os = "linux")]
        if range.len() < HUGE_PAGE {
            advise(range.clone(), libc::MADV_COLD);
        }
        RELEASE_ADVICE.into_iter().any(|advice| advise(range.clone(), advice));
    }
}
