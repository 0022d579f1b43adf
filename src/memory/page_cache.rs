//! Each thread's stock of free pages, so that it seldom takes the pool's lock.
//!
//! A cache has a lock of its own, which other threads take only to return its pages to the pool, or if there are more
//! threads than caches. That lock comes before the pool's.
#![allow(unsafe_code)]

use std::cmp::Reverse;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use arrayvec::ArrayVec;
use parking_lot::{Mutex, MutexGuard};

use super::OwnLine;
use super::pool::{self, Purpose};

const CACHES: usize = 128;

/// What a stock is refilled to. Tables grow slowly.
const REFILL: [usize; 2] = [32, 8];

/// Beside a refill, there is room for the pages that one read of an upload may leave unused.
const CAPACITY: usize = 96;

/// Addresses, with the next to be used last.
type Stock = ArrayVec<usize, CAPACITY>;

/// A stock for each purpose. Freed pages all go to that for items.
type Cache = [Stock; 2];

static ALL: [OwnLine<Mutex<Cache>>; CACHES] =
    [const { OwnLine(Mutex::new([Stock::new_const(), Stock::new_const()])) }; CACHES];

#[inline]
fn lock_own() -> MutexGuard<'static, Cache> {
    static THREADS: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static NUMBER: usize = THREADS.fetch_add(1, Relaxed) % CACHES);
    ALL[NUMBER.with(|&number| number)].lock()
}

/// Passes `count` pages to `receive`, adjacent ones in order. It must neither take nor free a page.
#[inline]
pub fn take(purpose: Purpose, count: usize, mut receive: impl FnMut(usize)) {
    let stock = &mut lock_own()[purpose as usize];
    let mut missing = count.saturating_sub(stock.len());
    stock.drain(stock.len().saturating_sub(count)..).rev().for_each(&mut receive);
    if missing > 0 {
        // The pool's reserve is for all threads, so none keeps a stock while that is short.
        let refill = if pool::is_short() { 0 } else { REFILL[purpose as usize] };
        pool::take(purpose, missing + refill, |address| match missing.checked_sub(1) {
            Some(fewer) => {
                missing = fewer;
                receive(address)
            }
            None => stock.push(address),
        });
        stock.reverse();
    }
}

/// # Safety
/// Each address must come from [`take`], and nothing may use its page afterwards.
#[inline]
pub unsafe fn put(addresses: impl ExactSizeIterator<Item = usize>) {
    let (stock, count) = (&mut lock_own()[Purpose::Items as usize], addresses.len());
    if count > CAPACITY - REFILL[Purpose::Items as usize] || pool::is_short() {
        // SAFETY: the caller's promise.
        return unsafe { pool::put(addresses) };
    }
    if count > stock.remaining_capacity() {
        return_all_but(stock, REFILL[Purpose::Items as usize]);
    }
    stock.extend(addresses);
    if count > 1 {
        // Otherwise values of different sizes would cut the runs of adjacent pages ever shorter.
        stock.sort_unstable_by_key(|&address| Reverse(address));
    }
}

fn return_all_but(stock: &mut Stock, kept: usize) {
    // SAFETY: a stock holds only pages of the pool that nothing uses.
    unsafe { pool::put(stock.drain(..stock.len().saturating_sub(kept))) };
}

/// Returns one region's idle pages to the system, unless at most `keep` bytes are idle. Returns whether it did.
/// If not, it empties the caches, so that no page stays with a thread that is idle.
pub fn release_idle_pages(keep: usize) -> bool {
    pool::release_region(keep) || {
        for mut cache in ALL.iter().filter_map(|cache| cache.try_lock()) {
            cache.iter_mut().for_each(|stock| return_all_but(stock, 0));
        }
        pool::release_region(keep)
    }
}
