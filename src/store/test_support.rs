//! What tests outside the store need of its insides.

use super::flash::Read;
use super::{Client, Store};

impl Store {
    /// Makes the reads that the client waits for, on this thread.
    pub fn load_now(&self, client: &mut Client) {
        let Some(flash) = &self.flash else { return };
        for (ticket, key) in client.loads.take_wanted() {
            client.loads.finish(ticket, Read::new(flash, ticket, key).run());
        }
    }
}

#[cfg(test)]
mod simulation {
    use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

    use crate::policy::{Removal, Residents};
    use crate::store::{Client, Counters, Mode, Put, Store, StoreHandle, Value};

    impl Store {
        /// Panics after the policy of a shard has dropped an item, and before its items have.
        pub fn panic_under_lock(&self) {
            let corrupt = || {
                let shard = &mut *self.shards.lock(fastrand::usize(..self.shards()));
                if shard.items.count() > 0 {
                    shard.policy.remove(0, Removal::Deleted, &shard.items);
                }
                resume_unwind(Box::new(()))
            };
            catch_unwind(AssertUnwindSafe(corrupt)).ok();
        }

        /// Stores small items in no simulated time.
        pub fn fill_for_test(&self, count: usize, ttl: i64) {
            let (counters, mut client) = (Counters::default(), Client::default());
            let mut handle = StoreHandle::new(self, &counters, &mut client, self.clock.now());
            for key in (0..count).map(usize::to_le_bytes) {
                let put = Put::new(Mode::Set, 0, handle.expiry(ttl));
                handle.put(self.key(&key), put, Value::Inline(b"")).unwrap().unwrap();
            }
        }

        pub fn budget_total(&self) -> usize {
            self.budget.total()
        }

        pub fn compressed_keys(&self) -> Vec<Vec<u8>> {
            let mut keys = Vec::new();
            for shard in self.shards.each() {
                let slots =
                    (0..shard.items.count()).filter(|&slot| shard.items.at(slot).header.form.is_compressed());
                keys.extend(slots.map(|slot| shard.items.key_at(slot).into_owned()));
            }
            keys
        }
    }
}
