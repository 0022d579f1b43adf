//! Brings back to memory, plain, the restored values on flash that may no longer be compressed. The writers move
//! them out again as memory runs short.

use std::sync::Arc;
use std::time::Duration;

use super::log::Log;
use super::sweep::Sweep;
use super::{IDLE_PAUSE, Read, Ticket};
use crate::store::items::content::Content;
use crate::store::items::stub::Stub;
use crate::store::shard::Shard;
use crate::store::{Key, Store};

const READS_PER_STEP: usize = 16;

/// While the writers free memory.
const ROOM_PAUSE: Duration = Duration::from_millis(1);

pub struct Decompressor {
    log: Arc<Log>,
    sweep: Sweep,
    /// Found, and yet to be read.
    keys: Vec<Vec<u8>>,
    count: usize,
}

impl Decompressor {
    /// `None` if there is nothing to look for.
    pub(super) fn new(store: &Store, log: &Arc<Log>) -> Option<Self> {
        (!store.compression.plain_keys.load().is_empty()
            && (log.flash.awaits_stubs() || store.usage().savings.items > 0))
            .then(|| Self { log: Arc::clone(log), sweep: Sweep::default(), keys: Vec::new(), count: 0 })
    }

    /// Returns how long to pause. Once no value is left, it empties `task` and returns `None`.
    pub fn step(task: &mut Option<Self>, store: &Store) -> Option<Duration> {
        if task.as_ref()?.log.flash.awaits_stubs() {
            return Some(IDLE_PAUSE);
        }
        task.take_if(|this| this.keys.is_empty() && !this.find_keys(store));
        let this = task.as_mut()?;
        for _ in 0..READS_PER_STEP {
            if store.must_wait_for_room() {
                return Some(ROOM_PAUSE);
            }
            let Some(bytes) = this.keys.pop() else { break };
            let key = store.key(&bytes);
            // A reclaimer may move the record while it is read.
            while let Some((stub, ticket)) = this.find_compressed(store, key) {
                this.count += this.decompress(store, key, stub, ticket).map_or(0, |()| 1);
            }
        }
        Some(Duration::ZERO)
    }

    /// Returns false once there is nothing left to look at.
    fn find_keys(&mut self, store: &Store) -> bool {
        let has_more = self.sweep.step(
            store,
            |stub| stub.prefix.is_some(),
            |shard, slot| {
                self.keys.extend(
                    Some(shard.items.key_at(slot).into_owned())
                        .filter(|key| store.compression.plain_keys.load().matches(key)),
                );
            },
        );
        if !has_more && self.count > 0 {
            tracing::info!("flash: all {} values that may not be compressed are plain", self.count);
        }
        has_more
    }

    fn find_compressed(&self, store: &Store, key: Key) -> Option<(Stub, Ticket)> {
        let shard = store.shards.lock(store.shard_of(key.hash));
        let stub = shard.items.stub(&shard.items.find(key)?).filter(|stub| stub.prefix.is_some())?;
        Some((stub, Ticket::new(&self.log.flash, stub.extent)))
    }

    /// `None` if the item has changed, has moved, or is lost.
    fn decompress(&self, store: &Store, key: Key, stub: Stub, ticket: Ticket) -> Option<()> {
        let (flash, lock) = (&self.log.flash, || store.shards.lock(store.shard_of(key.hash)));
        let unchanged_slot = |shard: &Shard| {
            let (found, _) = shard.find_record(key, stub.extent)?;
            (Ticket::new(flash, stub.extent) == ticket).then_some(found.slot)
        };
        let read = Read::new(flash, ticket, key.bytes.into());
        let (loaded, mut shard) = (self.log.timed_read(stub.extent.address, || read.run()), lock());
        let slot = unchanged_slot(&shard)?;
        let Some(loaded) = loaded else {
            shard.remove_lost(slot);
            return None;
        };
        let stored = shard.items.loaded(stub, &loaded).detach();
        drop(shard);
        let (plain, mut shard) = (stored.to_plain(), lock());
        let slot = unchanged_slot(&shard)?;
        shard.promote(key, slot, Content::Plain(plain.value()));
        if store.evicts_for_overdraft() {
            shard.release(store.budget.overdraft().min(plain.value().len()));
        }
        Some(())
    }
}
