//! Changes how a value is stored, and nothing that a client can see.

use std::sync::Arc;

use super::{Form, Shard};

use crate::store::compress::Dictionary;
use crate::store::items::arena::measure;
use crate::store::items::header::Header;
use crate::store::items::{Found, INDEX_SHARE, NewItem};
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
        let (bytes, form) =
            (self.items.arena.key(found.location).into_owned(), Form { dictionary, flash_len: None });
        let (_, size) = measure(&recoded(found.header, new, form), new);
        let is_futile = dictionary.is_some()
            && !found.header.is_compressed
            && size >= self.items.arena.size(found.location);
        if !is_futile {
            self.replace_value(Key { bytes: &bytes, hash }, &found, new, form);
            self.items.pending.set(found.slot, false);
        }
        !is_futile
    }

    pub(super) fn replace_value(&mut self, key: Key, found: &Found, value: Value, form: Form) {
        let (header, old_memory) = (recoded(found.header, value, form), self.items.memory_at(found.location));
        let (class, memory) = measure(&header, value);
        let memory = (memory + INDEX_SHARE) as u32;
        let size = memory + form.flash_len.unwrap_or(0);
        self.policy.resize(found.slot, size, &self.items);
        if let Some(successor) = &mut self.successor {
            successor.resize(found.slot, size, &self.items);
        }
        self.tap.record_resize(key, size, self.items.status());
        let new = NewItem { key, header, value, dictionary: form.dictionary, expiry: found.expiry, class };
        self.items.overwrite(found.slot, &new);
        self.track_movable(found.slot, true);
        self.record_resize(old_memory, memory);
    }
}

fn recoded(header: Header, value: Value, form: Form) -> Header {
    Header {
        is_compressed: form.dictionary.is_some(),
        is_on_flash: form.flash_len.is_some(),
        inline_len: value.inline_len(),
        ..header
    }
}
