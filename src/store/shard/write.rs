//! Stores one item.

use std::sync::Arc;

use super::Shard;
use crate::policy::{Micros, Policy, Residents, Slot, Write, WriteKind};
use crate::store::compress::Dictionary;
use crate::store::items::arena::measure;
use crate::store::items::classes::slab_id;
use crate::store::items::header::{Header, Marks};
use crate::store::items::{INDEX_SHARE, Items, NewItem, stable_hash};
use crate::store::stats::tap::Action;
use crate::store::{Expiry, Key, StoreError, Value};

/// A write's key has just missed.
#[derive(Clone, Copy)]
pub struct Fill {
    pub time: Option<Micros>,
}

/// An item's fields, apart from its key and value.
#[derive(Clone, Copy)]
pub struct Attributes {
    pub flags: u32,
    pub expiry: Expiry,
    pub cas: u64,
    pub marks: Marks,
    pub kind: WriteKind,
    pub fill: Option<Fill>,
}

/// What the bytes that an item holds stand for.
#[derive(Clone, Copy, Default)]
pub struct Form<'a> {
    /// That of a compressed value.
    pub dictionary: Option<&'a Arc<Dictionary>>,
    /// The stored length of a value on flash. The bytes are then its stub.
    pub flash_len: Option<u32>,
}

impl Shard {
    /// Stores an item over `old`, which [`Shard::find`] just gave for the key. Returns its class.
    #[inline]
    pub fn write(
        &mut self,
        key: Key,
        old: Option<Slot>,
        item: Attributes,
        value: Value,
        form: Form,
    ) -> Result<usize, StoreError> {
        self.place(key, old, item, value, form, |policy, write, items| policy.insert(write, items))
    }

    /// Stores an item from a snapshot.
    pub fn restore(
        &mut self,
        key: Key,
        item: Attributes,
        value: Value,
        form: Form,
        saved_state: Option<u64>,
    ) -> Result<usize, StoreError> {
        let (old, cas) = (self.items.slot_of(key), if self.cas { item.cas } else { 0 });
        self.place(key, old, Attributes { cas, ..item }, value, form, |policy, write, items| {
            policy.adopt(write, saved_state, items)
        })
    }

    fn place(
        &mut self,
        key: Key,
        old: Option<Slot>,
        item: Attributes,
        value: Value,
        Form { dictionary, flash_len }: Form,
        admit: impl FnOnce(&mut dyn Policy, &Write, &Items),
    ) -> Result<usize, StoreError> {
        let header = Header {
            marks: item.marks,
            is_compressed: dictionary.is_some(),
            is_on_flash: flash_len.is_some(),
            accessed: self.items.now,
            key_len: key.bytes.len() as u8,
            inline_len: value.inline_len(),
            flags: item.flags,
            cas: item.cas,
        };
        let (class, size) = measure(&header, value);
        let size = size + INDEX_SHARE;
        let old = self
            .make_room(key, old, size)
            .inspect_err(|_| self.removals[slab_id(class)].out_of_memory += 1)?;

        let write = self.describe_write(key, item, size as u32 + flash_len.unwrap_or(0));
        let new = NewItem { key, header, value, dictionary, expiry: item.expiry, class };
        if let Some(slot) = old {
            self.overwrite(slot, &write, &new);
        } else {
            admit(&mut *self.policy, &write, &self.items);
            self.items.insert(&new);
            self.allowance.record_growth(size);
        }
        if self.tier.is_some() {
            self.track_movable(old.unwrap_or(self.items.count() - 1), false);
        }
        Ok(class)
    }

    /// Also reports the write to the samplers.
    #[inline(always)]
    fn describe_write(&mut self, key: Key, item: Attributes, size: u32) -> Write {
        // The miss that won a lease was counted when it made the empty item.
        let fills_miss = item.fill.is_some() && item.kind != WriteKind::Fill;
        let fill_time = item.fill.and_then(|fill| fill.time);
        let action = if fills_miss { Action::Fill(fill_time) } else { Action::Write };
        self.tap.record(key, action, size, item.expiry, self.items.status(), &mut self.classifier);
        Write {
            hash: key.hash,
            stable_hash: if self.policy.uses_stable_hash() { stable_hash(key.bytes) } else { 0 },
            size,
            family: self.classifier.classify_and_sample(key.bytes),
            ttl: item.expiry.seconds_left(self.items.now),
            fills_miss,
            kind: item.kind.after_miss(fills_miss),
            fill_time,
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
        self.record_resize(old_size, self.items.memory_of(slot));
    }

    #[inline]
    pub(super) fn record_resize(&mut self, old_size: u32, size: u32) {
        if size > old_size {
            self.allowance.record_growth((size - old_size) as usize);
        } else if size < old_size {
            self.allowance.record_shrinkage((old_size - size) as usize, false);
            self.allowance.trim_to(self.memory());
        }
    }
}
