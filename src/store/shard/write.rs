//! Stores one item.

use super::Shard;
use crate::policy::{Micros, Policy, Residents, Slot, Write, WriteKind, stable_hash};
use crate::store::items::arena::measure;
use crate::store::items::classes::slab_id;
use crate::store::items::content::Content;
use crate::store::items::header::{Header, Marks};
use crate::store::items::{INDEX_SHARE, Items, NewItem};
use crate::store::locks::Locks;
use crate::store::stats::tap::{Action, ShardStatus};
use crate::store::{Expiry, FillTime, FillTimer, Key, StoreError};

/// A write's key has just missed.
#[derive(Clone, Copy)]
struct Fill {
    time: Option<FillTime>,
}

/// An item's fields, apart from its key and value.
#[derive(Clone, Copy)]
pub struct Attributes {
    pub flags: u32,
    pub expiry: Expiry,
    pub cas: u64,
    pub marks: Marks,
    pub kind: WriteKind,
}

/// The only way to store an item. The shard may overdraw the budget instead of evicting its own
/// items. The guard repays that from older shards when it is dropped, which may unlock this one.
pub struct WriteGuard<'a, 's, 'k> {
    locks: &'a mut Locks<'s>,
    key: Key<'k>,
    overdraft: usize,
}

impl<'a, 's, 'k> WriteGuard<'a, 's, 'k> {
    #[inline(always)]
    pub fn new(locks: &'a mut Locks<'s>, key: Key<'k>) -> Self {
        Self { locks, key, overdraft: 0 }
    }

    #[inline(always)]
    pub fn shard(&mut self) -> &mut Shard {
        self.locks.shard_of(self.key)
    }

    /// Stores an item over `old`, which was just found for the key. Returns its class. If the key has just
    /// missed, the write is a fill, and `timer` tells how long that took until `now`.
    #[inline(always)]
    pub fn write(
        &mut self,
        old: Option<Slot>,
        item: Attributes,
        content: Content,
        timer: Option<(&mut FillTimer, Micros)>,
    ) -> Result<usize, StoreError> {
        let (key, shard) = (self.key, self.locks.shard_of(self.key));
        let time = |missed_at| timer.and_then(|(timer, now)| timer.time(missed_at, now));
        let fill = shard.misses.take(key.hash).map(|missed_at| Fill { time: time(missed_at) });
        let class =
            shard.place(key, old, item, fill, content, |policy, write, items| policy.insert(write, items));
        self.overdraft += std::mem::take(&mut shard.allowance.overdrawn);
        class
    }

    /// Stores an item from a snapshot, if there is room.
    pub fn restore(&mut self, item: Attributes, content: Content, saved_state: Option<u64>) {
        let (key, shard) = (self.key, self.locks.shard_of(self.key));
        let (old, cas) = (shard.items.slot_of(key), if shard.cas { item.cas } else { 0 });
        let adopt =
            |policy: &mut dyn Policy, write: &Write, items: &Items| policy.adopt(write, saved_state, items);
        shard.place(key, old, Attributes { cas, ..item }, None, content, adopt).ok();
        self.overdraft += std::mem::take(&mut shard.allowance.overdrawn);
    }
}

impl Drop for WriteGuard<'_, '_, '_> {
    #[inline(always)]
    fn drop(&mut self) {
        if self.overdraft > 0 && !std::thread::panicking() {
            self.locks.repay(self.overdraft, Some(self.key));
        }
    }
}

impl Shard {
    fn place(
        &mut self,
        key: Key,
        old: Option<Slot>,
        item: Attributes,
        fill: Option<Fill>,
        content: Content,
        admit: impl FnOnce(&mut dyn Policy, &Write, &Items),
    ) -> Result<usize, StoreError> {
        let header = Header {
            marks: item.marks,
            form: content.form(),
            accessed: self.items.now,
            key_len: key.bytes.len() as u8,
            inline_len: content.bytes().inline_len(),
            flags: item.flags,
            cas: item.cas,
        };
        let (class, size) = measure(&header, content.bytes().len());
        let size = size + INDEX_SHARE;
        let old = self
            .make_room(key, old, size)
            .inspect_err(|_| self.removals[slab_id(class)].out_of_memory += 1)?;

        let write = self.describe_write(key, item, fill, content, size as u32 + content.flash_len());
        let new = NewItem { key, header, content, expiry: item.expiry, class };
        if let Some(slot) = old {
            self.overwrite(slot, &write, &new);
        } else {
            admit(&mut *self.policy, &write, &self.items);
            self.items.insert(&new);
            self.allowance.record_growth(size);
            if self.tier.is_some() {
                self.track_movable(self.items.count() - 1, 0);
            }
        }
        Ok(class)
    }

    /// Also reports the write to the samplers.
    #[inline(always)]
    fn describe_write(
        &mut self,
        key: Key,
        item: Attributes,
        fill: Option<Fill>,
        content: Content,
        size: u32,
    ) -> Write {
        // The miss that won a lease was counted when it made the empty item.
        let fills_miss = fill.is_some() && item.kind != WriteKind::Fill;
        let fill_time = fill.and_then(|fill| fill.time);
        let action = if fills_miss { Action::Fill(fill_time) } else { Action::Write };
        let family = self.classifier.classify_and_sample(key.bytes);
        self.tap.record(key, action, size, item.expiry, ShardStatus::of(&self.items), || {
            (family, content.plain_len())
        });
        Write {
            hash: key.hash,
            stable_hash: if self.policy.uses_stable_hash() { stable_hash(key.bytes) } else { 0 },
            size,
            family,
            ttl: item.expiry.seconds_left(self.items.now),
            fills_miss,
            kind: item.kind.after_miss(fills_miss),
            fill_time: fill_time.map(|time| time.took),
        }
    }

    #[inline]
    fn overwrite(&mut self, slot: Slot, write: &Write, new: &NewItem) {
        let old_size = self.items.memory_of(slot);
        self.policy.overwrite(slot, write, &self.items);
        if let Some(successor) = &mut self.successor {
            successor.overwrite(slot, write, &self.items);
        }
        self.items.overwrite(slot, new);
        let size = self.items.memory_of(slot);
        self.record_resize(old_size, size);
        if size < old_size {
            self.trim();
        }
        if let Some(tier) = &mut self.tier {
            tier.record_use(slot);
            self.track_movable(slot, old_size);
        }
    }

    #[inline]
    pub(super) fn record_resize(&mut self, old_size: u32, size: u32) {
        if size > old_size {
            self.allowance.record_growth((size - old_size) as usize);
        } else if size < old_size {
            self.allowance.record_shrinkage((old_size - size) as usize, false);
        }
    }
}
