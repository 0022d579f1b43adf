//! Finds items on flash from the shards' end, a bounded number at a time.

use crate::policy::{Residents, Slot};
use crate::store::items::stub::Stub;
use crate::store::shard::Shard;
use crate::store::{Cursor, Store};

const ITEMS_PER_LOCK: usize = 256;
const LOCKS_PER_STEP: usize = 8;

#[derive(Default)]
pub struct Sweep(Cursor);

impl Sweep {
    /// `visit` may remove the item. Returns false once there is nothing left to look at.
    pub fn step(
        &mut self,
        store: &Store,
        is_wanted: impl Fn(Stub) -> bool,
        mut visit: impl FnMut(&mut Shard, Slot),
    ) -> bool {
        for locks in 0..LOCKS_PER_STEP {
            let Some(number) = self.0.shard(store) else { return locks > 0 };
            let shard = &mut *store.shards.lock(number);
            let count = if shard.items.stubs.count > 0 { shard.items.count() } else { 0 };
            for slot in self.0.advance(count, ITEMS_PER_LOCK) {
                if shard.items.stub(&shard.items.at(slot)).is_some_and(&is_wanted) {
                    visit(shard, slot);
                }
            }
        }
        true
    }
}
