//! Changes how a value is stored, and nothing that a client can see.

use std::sync::Arc;

use super::Shard;
use crate::policy::Residents;
use crate::store::compress::Dictionary;
use crate::store::items::arena::measure;
use crate::store::items::header::Header;
use crate::store::items::{INDEX_SHARE, NewItem};
use crate::store::value::DetachedValue;
use crate::store::{Key, Value};

impl Shard {
    /// Replaces `old` by `new`, unless a write has come between. CAS numbers cannot tell that: clients may choose
    /// them, or turn them off. Growth is repaid by the next round of maintenance. Returns whether it did.
    pub fn recode(
        &mut self,
        hash: u64,
        old: &DetachedValue,
        new: Value,
        dictionary: Option<&Arc<Dictionary>>,
    ) -> bool {
        let Some(found) =
            self.items.find_by_hash(hash).filter(|found| self.items.value(found).1.matches(old))
        else {
            return false;
        };
        let (bytes, old_size) =
            (self.items.arena.key(found.location).into_owned(), self.items.size(found.slot));
        let header =
            Header { is_compressed: dictionary.is_some(), inline_len: new.inline_len(), ..found.header };
        let (key, (class, size)) = (Key { bytes: &bytes, hash }, measure(&header, new));
        let size = (size + INDEX_SHARE) as u32;
        if size >= old_size && header.is_compressed && !found.header.is_compressed {
            return false;
        }
        self.policy.resize(found.slot, size, &self.items);
        if let Some(successor) = &mut self.successor {
            successor.resize(found.slot, size, &self.items);
        }
        self.tap.record_resize(key, size, self.items.status());
        self.items.overwrite(
            found.slot,
            &NewItem { key, header, value: new, dictionary, expiry: found.expiry, class },
        );
        self.items.pending.set(found.slot, false);
        self.record_resize(old_size, size);
        true
    }
}
