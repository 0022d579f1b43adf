//! Changes how a value is stored, and nothing that a client can see.

use super::Shard;
use crate::policy::Slot;
use crate::store::items::arena::measure;
use crate::store::items::content::Content;
use crate::store::items::header::{Form, Header};
use crate::store::items::{Found, INDEX_SHARE, NewItem};
use crate::store::stats::tap::ShardStatus;
use crate::store::{DetachedValue, Key};

impl Shard {
    /// Replaces `old` by `new`, unless a write has come between. Returns the memory that it has freed, which stays in
    /// the allowance until that is trimmed. Growth is repaid by maintenance.
    pub fn recode(&mut self, hash: u64, old: &DetachedValue, new: Content) -> Option<usize> {
        let found = self.items.find_by_hash(hash).filter(|found| self.holds(found, old))?;
        let (old_size, (_, size)) =
            (self.items.arena.size(found.location), measure(&found.header, new.bytes().len()));
        if (found.header.form, new.form()) == (Form::Plain, Form::Compressed) && size >= old_size {
            return None;
        }
        let bytes = self.items.arena.key(found.location).into_owned();
        self.replace_content(Key { bytes: &bytes, hash }, &found, new);
        Some(old_size.saturating_sub(size))
    }

    /// Brings a value back from flash. Growth is repaid by maintenance.
    pub fn promote(&mut self, key: Key, slot: Slot, value: Content) {
        self.replace_content(key, &self.items.at(slot), value);
        self.allowance.set(self.memory().max(self.allowance.bytes()));
    }

    /// CAS numbers cannot tell whether a value has changed: clients may choose them, or turn them off.
    pub(super) fn holds(&self, found: &Found, value: &DetachedValue) -> bool {
        self.items.value(found).is_some_and(|stored| stored.matches(value))
    }

    pub(super) fn replace_content(&mut self, key: Key, found: &Found, content: Content) {
        let header =
            Header { form: content.form(), inline_len: content.bytes().inline_len(), ..found.header };
        let (class, memory) = measure(&header, content.bytes().len());
        let (old_memory, memory) = (self.items.memory_at(found.location), (memory + INDEX_SHARE) as u32);
        let size = memory + content.flash_len();
        self.policy.resize(found.slot, size, &self.items);
        if let Some(successor) = &mut self.successor {
            successor.resize(found.slot, size, &self.items);
        }
        self.tap.record_resize(key, size, ShardStatus::of(&self.items));
        self.items.overwrite(found.slot, &NewItem { key, header, content, expiry: found.expiry, class });
        self.track_movable(found.slot, old_memory);
        self.record_resize(old_memory, memory);
    }
}
