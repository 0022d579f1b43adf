//! Lets lone requests overlap their cache misses, as those of a pipeline do.
//!
//! A connection that has read just one request leaves its key here, and steps behind the worker's
//! other ready connections. The first to come round again prefetches for all.

use std::cell::RefCell;

use arrayvec::ArrayVec;

use crate::store::{Client, KeyHash};

thread_local! {
    static WAITING: RefCell<ArrayVec<KeyHash, { Client::BATCH }>> = const { RefCell::new(ArrayVec::new_const()) };
}

/// Returns whether there was room.
#[inline]
pub fn announce(key: KeyHash) -> bool {
    WAITING.with_borrow_mut(|waiting| waiting.try_push(key).is_ok())
}

#[inline]
pub fn prefetch(client: &mut Client) {
    WAITING.with_borrow_mut(|waiting| {
        if waiting.len() > 1 {
            client.prefetch(waiting.iter().copied());
        }
        waiting.clear();
    });
}
