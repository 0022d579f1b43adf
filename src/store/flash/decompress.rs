//! Rewrites the restored values on flash that may no longer be compressed.

use super::sweep::Sweep;
use super::{Read, Ticket, Writer};
use crate::family::KeyPatterns;
use crate::store::items::content::Content;
use crate::store::{Seconds, Store};

impl Writer {
    /// Brings each such value back to memory, plain, and writes it out again as memory runs short. No client may
    /// be served yet. Returns how many there were.
    pub fn decompress_restored(&mut self, store: &Store, now: Seconds, plain_keys: &KeyPatterns) -> usize {
        let (Some(flash), mut sweep, mut count) = (&store.flash, Sweep::default(), 0) else { return 0 };
        let mut keys = Vec::new();
        let mut next_keys = |keys: &mut Vec<_>| {
            sweep.step(
                store,
                |stub| stub.prefix.is_some(),
                |shard, slot| keys.push(shard.items.key_at(slot).into_owned()),
            )
        };
        while !plain_keys.is_empty() && next_keys(&mut keys) {
            for bytes in keys.drain(..).filter(|key| plain_keys.matches(key)) {
                while store.must_wait_for_room() && self.step(store, now).is_zero() {}
                let key = store.key(&bytes);
                let shard = &mut *store.shards.lock(store.shard_of(key.hash));
                let Some((found, stub)) =
                    shard.items.find(key).and_then(|found| Some((found, shard.items.stub(&found)?)))
                else {
                    continue;
                };
                let Some(loaded) = Read::new(flash, Ticket::new(flash, stub.extent), bytes[..].into()).run()
                else {
                    shard.remove_lost(found.slot);
                    continue;
                };
                let plain = shard.items.loaded(stub, &loaded).into_plain();
                shard.promote(key, found.slot, Content::Plain(plain.value()));
                if store.evicts_for_overdraft() {
                    shard.release(store.budget.overdraft());
                }
                count += 1;
            }
        }
        count
    }
}
