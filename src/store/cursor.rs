//! A position in a scan of all items, which may pause while the cache changes.

use std::iter::Rev;
use std::ops::Range;

use super::Store;
use crate::policy::Slot;

/// The scan runs from each shard's last slot to its first, and a removal only moves an item to a lower slot. So it
/// visits every item that is present throughout, and may visit one twice.
#[derive(Default)]
pub struct Cursor {
    shard: usize,
    unvisited: Option<usize>,
}

impl Cursor {
    /// `None` at the end.
    pub(super) fn shard(&self, store: &Store) -> Option<usize> {
        Some(self.shard).filter(|&shard| shard < store.shards())
    }

    /// Up to `steps` more slots of the current shard, which has `count`.
    pub(super) fn advance(&mut self, count: usize, steps: usize) -> Rev<Range<Slot>> {
        let end = self.unvisited.unwrap_or(usize::MAX).min(count);
        let start = end.saturating_sub(steps);
        self.unvisited = Some(start).filter(|&start| start > 0);
        self.shard += usize::from(start == 0);
        (start..end).rev()
    }
}
