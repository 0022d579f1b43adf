//! Padding against false sharing.

use std::ops::Deref;

/// Writes to it do not slow the threads that read its neighbours. Processors fetch cache lines in pairs.
#[derive(Default)]
#[repr(align(128))]
pub struct OwnLine<T>(pub T);

impl<T> Deref for OwnLine<T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        &self.0
    }
}
