//! Brings back to memory, plain, the restored values on flash that may no longer be compressed. The writer moves
//! them out again as memory runs short.

use std::sync::Arc;

use super::sweep::Sweep;
use super::{Flash, Read, Ticket};
use crate::family::KeyPatterns;
use crate::store::Store;
use crate::store::items::content::Content;

const READS_PER_STEP: usize = 16;

pub struct Decompressor {
    plain_keys: KeyPatterns,
    sweep: Sweep,
    /// Found, and yet to be read.
    keys: Vec<Vec<u8>>,
    count: usize,
}

impl Decompressor {
    /// `None` if every value may be compressed.
    pub fn new(plain_keys: KeyPatterns) -> Option<Self> {
        (!plain_keys.is_empty()).then(|| Self {
            plain_keys,
            sweep: Sweep::default(),
            keys: Vec::new(),
            count: 0,
        })
    }

    /// Returns whether any are left.
    pub fn step(&mut self, store: &Store, flash: &Arc<Flash>) -> bool {
        if self.keys.is_empty() {
            let has_more = self.sweep.step(
                store,
                |stub| stub.prefix.is_some(),
                |shard, slot| {
                    self.keys.extend(
                        Some(shard.items.key_at(slot).into_owned())
                            .filter(|key| self.plain_keys.matches(key)),
                    );
                },
            );
            if !has_more && self.count > 0 {
                tracing::info!("flash: all {} values that may not be compressed are plain", self.count);
            }
            return has_more;
        }
        for _ in 0..READS_PER_STEP {
            let Some(key) = self.keys.pop_if(|_| !store.must_wait_for_room()) else { break };
            self.count += decompress(store, flash, key).map_or(0, |()| 1);
        }
        true
    }
}

/// `None` if the item has changed, or is lost.
fn decompress(store: &Store, flash: &Arc<Flash>, bytes: Vec<u8>) -> Option<()> {
    let key = store.key(&bytes);
    let lock = || store.shards.lock(store.shard_of(key.hash));
    let stub = Some(lock()).and_then(|shard| shard.items.stub(&shard.items.find(key)?))?;
    // Only this thread reclaims segments, so the record stays where it is.
    let read = Read::new(flash, Ticket::new(flash, stub.extent), key.bytes.into());
    let Some(loaded) = flash.timed(|| read.run()) else {
        lock().relocate(key, stub.extent, None);
        return None;
    };
    let stored = Some(lock()).and_then(|shard| {
        shard.find_record(key, stub.extent).map(|_| shard.items.loaded(stub, &loaded).detach())
    })?;
    let (plain, mut shard) = (stored.to_plain(), lock());
    let (found, _) = shard.find_record(key, stub.extent)?;
    shard.promote(key, found.slot, Content::Plain(plain.value()));
    if store.evicts_for_overdraft() {
        shard.release(store.budget.overdraft().min(plain.value().len()));
    }
    Some(())
}
