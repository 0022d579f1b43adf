//! Picks the items to compress next, and copies their values out, a few at a time under a shard's lock.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::families::Family;
use super::format::Prefix;
use super::hot::HotItems;
use super::{Dictionary, MIN_COMPRESSED_LEN};
use crate::family::{FamilyId, KeyPatterns};
use crate::policy::{Residents, Slot};
use crate::store::DetachedValue;
use crate::store::items::header::Marks;
use crate::store::shard::Shard;
use crate::store::{Seconds, Store};

const VISITS_PER_LOCK: usize = 16;
const MAX_VISITS: usize = 4096;
/// A longer stay than this earns an item no more priority.
const HORIZON: Seconds = 60;

pub struct Candidate {
    pub hash: u64,
    pub family: FamilyId,
    pub value: DetachedValue,
}

/// Where the two searches go on.
#[derive(Default)]
pub struct Cursors {
    shard: usize,
    /// A review visits every item, for those that deserve a better dictionary or more effort. This is its
    /// shard, and the slots that are left there.
    review: Option<(usize, usize)>,
    is_review_due: bool,
}

impl Cursors {
    pub fn request_review(&mut self) {
        self.is_review_due = true;
    }
}

pub struct Batch<'a> {
    pub candidates: Vec<Candidate>,
    /// The plain length of their values.
    pub bytes: usize,
    pub max_bytes: usize,
    pub visits: usize,
    /// The priority of each item that could have been taken, and the least that is.
    pub priorities: Vec<f32>,
    pub min_priority: f32,
    pub families: &'a mut BTreeMap<FamilyId, Family>,
    pub hot: &'a HotItems,
    pub excluded: &'a KeyPatterns,
    pub now: Seconds,
}

impl Batch<'_> {
    pub fn is_full(&self) -> bool {
        self.bytes >= self.max_bytes || self.visits >= MAX_VISITS
    }

    /// Takes items that were written since the compressor last saw them.
    pub fn add_pending(&mut self, store: &Store, cursors: &mut Cursors) {
        let mut finished_shards = 0;
        while !self.is_full() && finished_shards < store.shards() {
            cursors.shard = (cursors.shard + 1) % store.shards();
            let mut shard = store.shards.lock(cursors.shard);
            let visits = shard.items.pending.count().min(VISITS_PER_LOCK);
            finished_shards = if visits == 0 { finished_shards + 1 } else { 0 };
            for _ in 0..visits {
                let Some(slot) = shard.items.pending.next_in_turn() else { break };
                let is_deferred = self.visit(&mut shard, slot);
                shard.items.pending.set(slot, is_deferred);
            }
        }
    }

    pub fn add_reviewed(&mut self, store: &Store, cursors: &mut Cursors) {
        if cursors.review.is_none() && std::mem::take(&mut cursors.is_review_due) {
            cursors.review = Some((0, usize::MAX));
        }
        while !self.is_full()
            && let Some((number, left)) = cursors.review
        {
            let mut shard = store.shards.lock(number);
            let end = left.min(shard.items.count());
            let start = end.saturating_sub(VISITS_PER_LOCK);
            (start..end).for_each(|slot| _ = self.visit(&mut shard, slot));
            cursors.review = if start > 0 {
                Some((number, start))
            } else {
                (number + 1 < store.shards()).then_some((number + 1, usize::MAX))
            };
        }
    }

    /// Returns whether the item has to wait for others of higher priority.
    fn visit(&mut self, shard: &mut Shard, slot: Slot) -> bool {
        self.visits += 1;
        let (items, now) = (&shard.items, self.now);
        let found = items.at(slot);
        let Some(value) = items.value(&found) else { return false };
        let (len, key, hash) = (value.plain_len, items.arena.key(found.location), items.hash(slot));
        let seconds_left = found.expiry.seconds_left(now).unwrap_or(HORIZON).min(HORIZON);
        if len < MIN_COMPRESSED_LEN
            || seconds_left <= 1
            || self.hot.contains(hash)
            || self.excluded.matches(&key)
        {
            return false;
        }
        let id = shard.classifier.classify(&key);
        let family = self.families.entry(id).or_insert_with(|| Family::new(Dictionary::empty(), now));
        let is_hasty = || Prefix::read(value.bytes.clone().segments()).is_some_and(|prefix| prefix.is_hasty);
        // An untrained family has nothing better to offer an item that has a dictionary.
        let is_current = |used: &Arc<Dictionary>| {
            if used.number == family.dictionary.number { !is_hasty() } else { family.dictionary.number == 0 }
        };
        if value.dictionary.is_some_and(is_current) {
            return false;
        }
        family.record_seen(len, now);
        if family.is_incompressible {
            return false;
        }
        // The work is in proportion to the length, so this is bytes saved, times their stay, for a unit of work.
        let will_stay = found.header.marks.has(Marks::FETCHED) || shard.policy.is_state(slot);
        let priority = (1.0 - family.ratio.recip()) * seconds_left as f32 * if will_stay { 2.0 } else { 1.0 };
        self.priorities.push(priority);
        if priority >= self.min_priority {
            self.candidates.push(Candidate { hash, family: id, value: value.detach() });
            self.bytes += len;
        }
        priority < self.min_priority
    }
}
