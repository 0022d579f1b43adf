//! The process's pool of pages, taken from the system in huge pages where it grants them. Threads reach it through
//! their [caches](super::page_cache).
//!
//! Taking a page cannot fail, so the pool keeps a reserve of address space. If the system refuses more, the pool
//! [`is_short`], and writers must evict or give up before that reserve is gone.
#![allow(unsafe_code)]

use std::alloc::{Layout, handle_alloc_error};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::{Mutex, MutexGuard};

use super::PAGE_SIZE;
use super::regions::{Bitmap, PAGES_PER_REGION, PageSet};
use super::system::{self, HUGE_PAGE};

const MIN_RESERVATION: usize = 64 << 20;
/// What the heap must still be able to map after a reservation, beside 1/32 of its size.
const HEAP_HEADROOM: usize = 64 << 20;
const HEADROOM_PER_THREAD: usize = 3 << 20;
/// Of the reserve, this much is for tables and bookkeeping, which cannot be refused.
const LAST_RESERVE: usize = 4 << 20;
/// A small cache stays on small pages, so that it is not rounded up to a huge one.
const SMALL_PAGE_REGIONS: usize = 2;

/// A huge value or a flush holds the lock for a few microseconds at a time.
const PAGES_PER_LOCK: usize = 512;

static IS_SHORT: AtomicBool = AtomicBool::new(false);
static POOL: Mutex<Pool> = Mutex::new(Pool {
    idle: PageSet::new(),
    released: PageSet::new(),
    empty: Vec::new(),
    to_collapse: Vec::new(),
    fresh: [0..0, 0..0],
    reservations: Vec::new(),
    regions: 0,
    untouched: 0,
    available: 0,
    reserve: 4 * LAST_RESERVE,
    headroom: HEAP_HEADROOM,
    is_refused: false,
    is_prefaulting: false,
});

#[cfg(test)]
thread_local!(pub static LOCKS_TAKEN: std::cell::Cell<usize> = const { std::cell::Cell::new(0) });

#[derive(Clone, Copy)]
pub enum Purpose {
    Items,
    Table,
}

/// Reservations are never unmapped, so every address stays valid. Regions are numbered across them.
struct Pool {
    /// Free and resident.
    idle: PageSet,
    /// Free, and given back to the system until next written.
    released: PageSet,
    /// Regions that were released in one piece, and so can be huge pages again.
    empty: Vec<usize>,
    /// Regions that were split, and are now all in use.
    to_collapse: Vec<usize>,
    /// The unused rest of the newest region of each purpose.
    fresh: [Range<usize>; 2],
    /// Each with the number of its first region.
    reservations: Vec<(Range<usize>, usize)>,
    regions: usize,
    /// The first region that was never used.
    untouched: usize,
    /// The bytes of all free pages, and the least that there should be.
    available: usize,
    reserve: usize,
    headroom: usize,
    /// The system refused the last reservation.
    is_refused: bool,
    is_prefaulting: bool,
}

impl Pool {
    #[inline]
    fn address_of(&self, region: usize) -> usize {
        let (range, first) =
            self.reservations.iter().rfind(|(_, first)| *first <= region).expect("regions start at zero");
        range.start + (region - first) * HUGE_PAGE
    }

    #[inline]
    fn take(&mut self, purpose: Purpose) -> usize {
        if self.available < self.reserve {
            self.replenish();
        }
        let address = match self.idle.pop() {
            Some((region, page)) => self.address_of(region) + page * PAGE_SIZE,
            None => self.take_unbacked(purpose),
        };
        self.available -= PAGE_SIZE;
        address
    }

    #[cold]
    fn take_unbacked(&mut self, purpose: Purpose) -> usize {
        if let Some((region, page)) = self.released.pop() {
            if self.released.pages_of(region) == Bitmap::default() {
                self.to_collapse.push(region);
            }
            return self.address_of(region) + page * PAGE_SIZE;
        }
        if self.fresh[purpose as usize].is_empty() {
            let start = self.take_region();
            self.fresh[purpose as usize] = start..start + HUGE_PAGE;
        }
        let fresh = &mut self.fresh[purpose as usize];
        fresh.start += PAGE_SIZE;
        fresh.start - PAGE_SIZE
    }

    fn unused_region(&mut self) -> Option<usize> {
        let next = self.untouched;
        self.empty.pop().or_else(|| (next < self.regions).then_some(next).inspect(|_| self.untouched += 1))
    }

    fn take_region(&mut self) -> usize {
        // If the reserve is gone, the heap's headroom is the last resort.
        let region = (self.unused_region())
            .or_else(|| self.reserve_exactly(HUGE_PAGE, 0).then(|| self.unused_region())?)
            .unwrap_or_else(|| handle_alloc_error(Layout::new::<[u8; HUGE_PAGE]>()));
        let address = self.address_of(region);
        if region >= SMALL_PAGE_REGIONS {
            // SAFETY: the region is reserved, and none of its pages is in use or in any set.
            unsafe { system::back_with_huge_page(address) };
        }
        address
    }

    #[inline]
    fn put(&mut self, address: usize) {
        let (range, first) = self
            .reservations
            .iter()
            .find(|(range, _)| range.contains(&address))
            .expect("pages come from here");
        let page = (address - range.start) / PAGE_SIZE;
        self.idle.insert(first + page / PAGES_PER_REGION, page % PAGES_PER_REGION);
        self.available += PAGE_SIZE;
        if self.is_refused && self.available >= self.reserve {
            IS_SHORT.store(false, Relaxed);
        }
    }

    #[cold]
    fn replenish(&mut self) {
        if !self.is_refused {
            self.reserve_up_to(MIN_RESERVATION.max(self.regions * HUGE_PAGE / 2).max(self.reserve));
        }
        IS_SHORT.store(self.available < self.reserve, Relaxed);
    }

    fn has_room_for(&mut self, bytes: usize) -> bool {
        if self.available < bytes + LAST_RESERVE && !self.is_refused {
            self.reserve_up_to(bytes + self.reserve);
        }
        self.available >= bytes + LAST_RESERVE
    }

    /// Returns how much the system granted.
    fn reserve_up_to(&mut self, wanted: usize) -> usize {
        let sizes = std::iter::successors(Some(wanted.div_ceil(HUGE_PAGE)), |regions| Some(regions * 7 / 8));
        let granted =
            sizes.map(|regions| regions * HUGE_PAGE).take_while(|&bytes| bytes > 0).find(|&bytes| {
                self.reserve_exactly(bytes, self.headroom + (bytes + self.regions * HUGE_PAGE) / 32)
            });
        self.is_refused = granted.is_none();
        granted.unwrap_or(0)
    }

    fn reserve_exactly(&mut self, bytes: usize, headroom: usize) -> bool {
        let Some(range) = system::reserve(bytes, headroom) else { return false };
        self.reservations.push((range, self.regions));
        self.regions += bytes / HUGE_PAGE;
        self.available += bytes;
        true
    }
}

fn lock() -> MutexGuard<'static, Pool> {
    #[cfg(test)]
    LOCKS_TAKEN.set(LOCKS_TAKEN.get() + 1);
    POOL.lock()
}

/// Passes `count` pages to `receive`, adjacent ones in order. The pool is locked meanwhile.
pub fn take(purpose: Purpose, count: usize, mut receive: impl FnMut(usize)) {
    for first in (0..count).step_by(PAGES_PER_LOCK) {
        let mut pool = lock();
        (first..count.min(first + PAGES_PER_LOCK)).for_each(|_| receive(pool.take(purpose)));
    }
}

/// # Safety
/// Each address must come from [`take`], and nothing may use its page afterwards.
pub unsafe fn put(mut addresses: impl ExactSizeIterator<Item = usize>) {
    while addresses.len() > 0 {
        let mut pool = lock();
        addresses.by_ref().take(PAGES_PER_LOCK).for_each(|address| pool.put(address));
    }
}

/// Reserves address space for `bytes` of pages in one mapping, with room for values of `max_value_len` on top.
/// It leaves space for `threads` that have yet to start. Returns how much of `bytes` the system granted.
pub fn reserve_pages(bytes: usize, max_value_len: usize, threads: usize) -> usize {
    let mut pool = lock();
    pool.headroom = HEAP_HEADROOM + threads * HEADROOM_PER_THREAD;
    let granted = pool.reserve_up_to(bytes + 4 * LAST_RESERVE + 2 * max_value_len);
    // Refusing the largest values is better than holding nothing else.
    (pool.reserve, pool.headroom) = (4 * LAST_RESERVE + (2 * max_value_len).min(granted / 4), HEAP_HEADROOM);
    granted.saturating_sub(pool.reserve).min(bytes)
}

#[inline(always)]
pub fn is_short() -> bool {
    IS_SHORT.load(Relaxed)
}

/// Whether a write may take this many bytes of pages.
#[inline]
pub fn has_room_for(bytes: usize) -> bool {
    (bytes < LAST_RESERVE && !is_short()) || lock().has_room_for(bytes)
}

/// Returns one region's idle pages to the system, unless at most `keep` bytes are idle. Returns whether it did.
pub fn release_region(keep: usize) -> bool {
    let mut pool = lock();
    if pool.idle.len() * PAGE_SIZE <= keep {
        return false;
    }
    let Some((region, pages)) = pool.idle.pop_region() else { return false };
    let address = pool.address_of(region);
    drop(pool);
    for run in pages.runs(address) {
        // SAFETY: neither the pool nor any `Page` holds these pages now.
        unsafe { system::release(run) };
    }
    let mut pool = lock();
    if pages == Bitmap::FULL {
        pool.empty.push(region)
    } else {
        pool.released.insert_all(region, pages)
    }
    true
}

/// Has the system back one more region, unless `bytes` are idle. Returns whether it did. The fault can take tens of
/// milliseconds in a virtual machine, and here it holds up no thread that needs a page.
pub fn prefault_region(bytes: usize) -> bool {
    let mut pool = lock();
    let is_wanted = pool.idle.len() * PAGE_SIZE + HUGE_PAGE <= bytes;
    let Some(region) = is_wanted.then(|| pool.unused_region()).flatten() else { return false };
    let address = pool.address_of(region);
    pool.is_prefaulting = true;
    drop(pool);
    // SAFETY: the region is reserved, and none of its pages is in use or in any set.
    unsafe { system::back_with_huge_page(address) };
    let mut pool = lock();
    pool.is_prefaulting = false;
    pool.idle.insert_all(region, Bitmap::FULL);
    true
}

/// Whether work that can wait should leave the last idle pages to others, until [`prefault_region`] returns.
pub fn awaits_prefault() -> bool {
    let pool = lock();
    pool.is_prefaulting && pool.idle.len() < PAGES_PER_REGION
}

/// Makes a huge page again of one region that was split and has been refilled. Returns whether there was one.
pub fn restore_huge_page() -> bool {
    let mut pool = lock();
    let Some(region) = pool.to_collapse.pop() else { return false };
    let (address, is_resident) = (
        pool.address_of(region),
        pool.released.pages_of(region) == Bitmap::default() && !pool.empty.contains(&region),
    );
    drop(pool);
    if is_resident {
        system::collapse(address);
    }
    true
}
