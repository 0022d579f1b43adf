//! Software prefetching, so that CPU cache misses overlap.
#![allow(unsafe_code)]

use arrayvec::ArrayVec;

/// Prefetches the cache line of `target`. The CPU drops prefetches beyond about twenty in flight.
#[inline(always)]
pub fn prefetch<T>(target: &T) {
    prefetch_at(std::ptr::from_ref(target).cast());
}

/// Prefetches the address `count` elements past `element`, which need not be valid.
#[inline(always)]
pub fn prefetch_past<T>(element: &T, count: usize) {
    prefetch_at(std::ptr::from_ref(element).wrapping_add(count).cast());
}

#[inline(always)]
fn prefetch_at(address: *const i8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch changes nothing that the program can see, and never faults.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address);
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

/// As [`prefetch`], but acquires the line in exclusive state, ready for a write.
#[inline(always)]
pub fn prefetch_to_write<T>(target: &T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: as in `prefetch_at`. A processor that lacks the instruction skips it. The intrinsic
    // would give a plain prefetch, unless the whole build required the instruction.
    unsafe {
        std::arch::asm!("prefetchw [{}]", in(reg) target, options(nostack, readonly, preserves_flags));
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = target;
}

/// Prefetches that are issued back to back.
///
/// A prefetch that misses the TLB stalls the CPU, and only the page walks of the next two hundred or so
/// instructions overlap with it.
#[derive(Default)]
pub struct PrefetchBatch(ArrayVec<*const i8, 48>);

impl PrefetchBatch {
    #[inline(always)]
    pub fn add<T>(&mut self, target: &T) {
        self.0.try_push(std::ptr::from_ref(target).cast()).ok();
    }

    #[inline(always)]
    pub fn add_all<T, const N: usize>(&mut self, targets: [&T; N]) {
        self.0.try_extend_from_slice(&targets.map(|target| std::ptr::from_ref(target).cast())).ok();
    }

    #[inline(always)]
    pub fn issue(&mut self) {
        self.0.iter().copied().for_each(prefetch_at);
        self.0.clear();
    }
}
