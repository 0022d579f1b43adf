//! Moves values between memory and flash. The policy sees no access in that, and clients see no change.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Shard;
use crate::family::FamilyId;
use crate::policy::tiering::{Placement, Transfer};
use crate::policy::{Removal, Residents, Slot};
use crate::store::compress::format::Prefix;
use crate::store::flash::{Extent, Flash};
use crate::store::items::Found;
use crate::store::items::content::Content;
use crate::store::items::header::Form;
use crate::store::items::stub::Stub;
use crate::store::stats::events::log_flash_write;
use crate::store::watch::Topics;
use crate::store::{DetachedValue, ITEM_SIZE_OVERHEAD, Key, Seconds};

/// A shorter stored value would leave too little memory free.
const MIN_MOVED_LEN: usize = 64;

/// About the memory of an item on flash.
const STUB_MEMORY: usize = 64;

/// Items in memory that are compared with a victim on flash.
const ALTERNATIVE_VICTIMS: usize = 8;

/// All workers share the cache's count of movable bytes, so a shard adds to it only once its own has changed by one
/// part in this many.
const MOVABLE_PRECISION: u64 = 64;

/// One shard's part of the flash tier.
pub struct Tier {
    pub flash: Arc<Flash>,
    placement: Placement,
    /// Its part of the cache's count of movable bytes.
    reported_movable: u64,
}

/// A value on its way to flash.
pub struct Outgoing {
    pub key: Vec<u8>,
    pub value: DetachedValue,
    /// Its family, unless it is compressed.
    pub plain_family: Option<FamilyId>,
}

impl Outgoing {
    pub fn len(&self) -> usize {
        self.value.bytes.value().len()
    }
}

pub enum Demotion {
    Write(Outgoing),
    /// An item of this size was evicted, as not worth a write.
    Rejected(usize),
}

impl Tier {
    pub fn new(flash: Arc<Flash>) -> Box<Self> {
        Box::new(Self { flash, placement: Placement::default(), reported_movable: 0 })
    }

    pub fn memory(&self) -> usize {
        self.placement.movable.memory()
    }

    #[inline]
    pub(super) fn record_use(&mut self, slot: Slot) {
        self.placement.movable.mark_used(slot);
    }

    pub(super) fn swap_remove(&mut self, slot: Slot, last: Slot) {
        self.update(|placement| placement.movable.swap_remove(slot, last));
    }

    pub(super) fn clear(&mut self) {
        self.update(|placement| *placement = Placement::default());
    }

    /// Keeps the whole cache's count of movable bytes in step.
    fn update(&mut self, change: impl FnOnce(&mut Placement)) {
        change(&mut self.placement);
        let (size, reported) = (self.placement.movable.size(), self.reported_movable);
        if size.abs_diff(reported) > reported / MOVABLE_PRECISION {
            self.flash.movable_bytes.fetch_add(size.wrapping_sub(reported) as usize, Relaxed);
            self.reported_movable = size;
        }
    }
}

impl Shard {
    /// Puts a slot's new value in line for flash, or takes the slot out. Its item took `old_memory` before.
    #[inline(never)]
    pub(super) fn track_movable(&mut self, slot: Slot, old_memory: u32) {
        let Some(tier) = &mut self.tier else { return };
        let (found, flash) = (self.items.at(slot), &tier.flash);
        let item_size = usize::from(found.header.key_len) + self.items.value_len(&found) + ITEM_SIZE_OVERHEAD;
        let is_movable = !found.header.form.is_stub()
            && item_size > flash.tunables.item_size.get() as usize
            && (MIN_MOVED_LEN..=flash.segments.max_value_len()).contains(&self.items.stored_len(&found));
        let size = self.items.memory_at(found.location);
        tier.update(|Placement { movable, .. }| {
            if !is_movable {
                movable.remove(slot);
            } else if !movable.contains(slot) {
                movable.push(slot, size);
            } else if size != old_memory {
                movable.resize(slot, size);
            }
        });
    }

    /// The flash that the policy can count on: this shard's part, unless stubs and small items would fill its
    /// `memory` first.
    #[inline(never)]
    pub(super) fn flash_capacity(&self, memory: usize) -> usize {
        let Some(tier) = &self.tier else { return 0 };
        let (movable, movable_bytes) = (tier.placement.movable.len(), tier.placement.movable.size() as usize);
        let fixed = self.items.used_memory() - movable_bytes + STUB_MEMORY * movable.max(1);
        let when_full = (self.items.stubs.bytes as f64 + movable_bytes as f64) * memory as f64 / fixed as f64;
        when_full.min(
            tier.flash.usable_size.load(Relaxed) as f64 * self.items.stubs.value_share()
                / self.config.of as f64,
        ) as usize
    }

    /// Whether a writer is about to free memory.
    #[inline]
    pub(super) fn awaits_writer(&self) -> bool {
        self.tier.as_ref().is_some_and(|tier| tier.flash.will_free(self.allowance.total()))
    }

    /// The item to evict for memory. A stub frees little of that, whatever its size.
    #[inline(never)]
    pub(super) fn victim_beside_flash(&mut self) -> Slot {
        if let Some(tier) = &mut self.tier
            && tier.flash.has_movable_values(self.allowance.total())
            && let Some(slot) = tier.placement.next_victim(&mut *self.policy)
        {
            return slot;
        }
        let victim = self.policy.victim(&self.items);
        let (policy, items) = (&mut self.policy, &self.items);
        let Some(outlook) = policy.outlook(victim).filter(|_| items.is_on_flash(victim)) else {
            return victim;
        };
        let per_memory =
            outlook.density + (items.size(victim) as f32 / items.memory_of(victim) as f32).log2();
        let draws = (0..ALTERNATIVE_VICTIMS)
            .map(|_| fastrand::usize(..items.count()))
            .filter(|&slot| !items.is_on_flash(slot));
        let others = draws.filter_map(|slot| {
            policy.outlook(slot).filter(|other| !other.is_protected).map(|other| (other.density, slot))
        });
        others
            .chain([(per_memory, victim)])
            .min_by(|one, other| one.0.total_cmp(&other.0))
            .map_or(victim, |(_, slot)| slot)
    }

    /// Evicts the policy's victim, and returns its size. Zero if nothing here is on flash.
    pub fn evict_for_flash(&mut self) -> u32 {
        if self.items.stubs.count == 0 {
            return 0;
        }
        let victim = self.policy.victim(&self.items);
        let size = self.items.size(victim);
        self.remove(victim, Removal::Evicted);
        self.allowance.trim_to(self.memory());
        size
    }

    /// Shards under the mean are passed over, so that all keep their values in memory about as long.
    pub fn has_its_share_of_movable_values(&self) -> bool {
        self.tier.as_ref().is_some_and(|tier| {
            tier.placement.movable.size() as usize * self.config.of
                >= tier.flash.movable_bytes.load(Relaxed) / 8 * 7
        })
    }

    /// Takes the next value out of the line for flash, if it has been idle for `min_idle`. A value to write must
    /// be passed to [`Shard::finish_demotion`].
    pub fn next_demotion(&mut self, min_idle: Seconds, test: Option<Transfer>) -> Option<Demotion> {
        let tier = self.tier.as_mut()?;
        let slot = if min_idle == 0 {
            tier.placement.next_demotion(&mut *self.policy)
        } else {
            tier.placement.movable.oldest()
        }?;
        let found =
            Some(self.items.at(slot)).filter(|found| found.header.idle_for(self.items.now) >= min_idle)?;
        let is_expired = found.expiry.has_passed(self.items.now);
        if is_expired
            || test.is_some_and(|test| !tier.placement.admits(slot, test, &mut *self.policy, &self.items))
        {
            let size = self.items.memory_at(found.location);
            tier.flash.counters.rejected_items.inc_by((!is_expired).into());
            self.remove(slot, if is_expired { Removal::Expired } else { Removal::Evicted });
            self.allowance.trim_to(self.memory());
            return Some(Demotion::Rejected(size as usize));
        }
        tier.update(|placement| placement.movable.remove(slot));
        let key = self.items.arena.key(found.location).into_owned();
        self.items.dequeue(slot);
        let plain_family = (found.header.form == Form::Plain).then(|| self.classifier.classify(&key));
        Some(Demotion::Write(Outgoing { key, value: self.items.value(&found)?.detach(), plain_family }))
    }

    /// Replaces `old` by a stub for its `record`, unless a write has come between. Without a record, the value
    /// goes back in line.
    pub fn finish_demotion(
        &mut self,
        key: Key,
        old: &DetachedValue,
        record: Option<(Extent, &DetachedValue)>,
    ) {
        let Some(found) = self.items.find(key).filter(|found| self.holds(found, old)) else {
            return;
        };
        let Some((extent, stored)) = record else { return self.track_movable(found.slot, 0) };
        if self.config.watchers.want(Topics::EVICTIONS) {
            log_flash_write(&self.config.watchers, &self.items, &found);
        }
        let dictionary = stored.dictionary.as_ref();
        let stub =
            Stub { prefix: dictionary.and_then(|_| Prefix::read(stored.bytes.value().segments())), extent };
        self.replace_content(key, &found, Content::Stub(&stub.detach(dictionary)));
        self.trim();
    }

    /// The key's item, if its value is in this record.
    pub fn find_record(&self, key: Key, extent: Extent) -> Option<(Found, Stub)> {
        let found = self.items.find(key)?;
        Some((found, self.items.stub(&found).filter(|stub| stub.extent == extent)?))
    }

    /// Whether a record is live, and passes the `test`. Its item is evicted if it fails.
    pub fn should_rewrite(&mut self, key: Key, extent: Extent, test: Option<Transfer>) -> bool {
        let (Some((found, _)), Some(tier)) = (self.find_record(key, extent), &mut self.tier) else {
            return false;
        };
        let is_kept =
            test.is_none_or(|test| tier.placement.admits(found.slot, test, &mut *self.policy, &self.items));
        if !is_kept {
            self.remove(found.slot, Removal::Evicted);
        }
        is_kept
    }

    /// Points an item at its rewritten record, or removes it if there is none.
    pub fn relocate(&mut self, key: Key, from: Extent, to: Option<Extent>) {
        let Some((found, stub)) = self.find_record(key, from) else { return };
        let Some(extent) = to else { return self.remove_lost(found.slot) };
        let moved = Stub { extent, ..stub }.detach(self.items.dictionary_of(stub));
        self.replace_content(key, &found, Content::Stub(&moved));
    }

    pub fn remove_lost(&mut self, slot: Slot) {
        if let Some(tier) = &self.tier {
            tier.flash.counters.lost_items.inc();
        }
        self.remove(slot, Removal::Evicted);
    }

    /// Whether an item whose value was just read from flash is worth its memory again.
    pub fn is_hot(&mut self, slot: Slot) -> bool {
        let Some(tier) = &mut self.tier else { return false };
        fastrand::u32(..tier.flash.tunables.recache_rate.get().max(1)) == 0
            || tier.placement.promotes(slot, &mut *self.policy)
    }

    /// Panics unless the line for flash holds items in memory, at their sizes.
    #[cfg(any(test, fuzzing))]
    pub fn check_movable(&self) {
        let Some(Tier { placement: Placement { movable, .. }, .. }) = self.tier.as_deref() else { return };
        let slots = (0..movable.len()).map(|node| movable.member(node));
        assert!(slots.clone().all(|slot| !self.items.is_on_flash(slot)));
        assert_eq!(slots.map(|slot| u64::from(self.items.memory_of(slot))).sum::<u64>(), movable.size());
    }
}
