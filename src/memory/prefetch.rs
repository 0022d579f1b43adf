//! Lets cache misses overlap.
#![allow(unsafe_code)]

use arrayvec::ArrayVec;

use super::{PAGE_SIZE, Page};

/// Memory that will soon be read.
///
/// Addresses are gathered under locks, and loaded together afterwards: taking a lock waits for the
/// loads before it, which would make them run one at a time.
#[derive(Default)]
pub struct Prefetches(ArrayVec<*const u8, 384>);

impl Prefetches {
    /// Brings what `gather` adds into the processor's cache.
    #[inline(always)]
    pub fn of(gather: impl FnOnce(&mut Self)) {
        let mut soon = Self::default();
        gather(&mut soon);
        for &address in &soon.0 {
            // A real load, because a busy processor drops most prefetch instructions.
            #[cfg(target_arch = "x86_64")]
            // SAFETY: the address lies in a page of the pool, and those stay mapped for good. Another
            // thread may be writing there, but the byte is discarded and the compiler never sees it.
            unsafe {
                std::arch::asm!("movzx {0:e}, byte ptr [{0}]", inout(reg) address => _, options(nostack, readonly, preserves_flags));
            }
            #[cfg(not(target_arch = "x86_64"))]
            let _ = address;
        }
    }

    /// When there is no more room, the hint is dropped.
    #[inline(always)]
    pub fn add(&mut self, page: &Page, offset: usize) {
        self.add_all(page, [offset]);
    }

    #[inline(always)]
    pub fn add_all<const N: usize>(&mut self, page: &Page, offsets: [usize; N]) {
        self.0.try_extend_from_slice(&offsets.map(|offset| &raw const page[offset % PAGE_SIZE])).ok();
    }
}
