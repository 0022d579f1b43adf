//! Finds items on flash from the shards' end, a bounded number at a time.

use crate::policy::{Residents, Slot};
use crate::store::Store;
use crate::store::items::stub::Stub;
use crate::store::shard::Shard;

const ITEMS_PER_LOCK: usize = 256;
const LOCKS_PER_STEP: usize = 8;

/// It runs from each shard's last slot to its first, and a removal only moves an item to a lower slot. So it
/// meets every item that is there throughout.
#[derive(Default)]
pub struct Sweep {
    shard: usize,
    unvisited: Option<usize>,
}

impl Sweep {
    /// `visit` may remove the item. Returns false once there is nothing left to look at.
    pub fn step(
        &mut self,
        store: &Store,
        is_wanted: impl Fn(Stub) -> bool,
        mut visit: impl FnMut(&mut Shard, Slot),
    ) -> bool {
        if self.shard == store.shards() {
            return false;
        }
        for _ in 0..LOCKS_PER_STEP {
            let shard = &mut *store.shards.lock(self.shard);
            let end = self.unvisited.unwrap_or(usize::MAX).min(shard.items.count());
            let start = if shard.items.stubs.count > 0 { end.saturating_sub(ITEMS_PER_LOCK) } else { end };
            for slot in (start..end).rev() {
                if shard.items.stub(&shard.items.at(slot)).is_some_and(&is_wanted) {
                    visit(shard, slot);
                }
            }
            self.unvisited = Some(start).filter(|_| start > 0 && start < end);
            self.shard += usize::from(self.unvisited.is_none());
            if self.shard == store.shards() {
                break;
            }
        }
        true
    }
}
