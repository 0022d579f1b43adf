//! `delete_matching` and `count_matching`. They scan all keys, a few at a time between other clients' requests.

use super::Blocked;
use crate::family::KeyPatterns;
use crate::memory::PAGE_SIZE;
use crate::policy::{Removal, Residents, Slot};
use crate::store::items::Found;
use crate::store::scans::{OnMatch, Query, Turn};
use crate::store::{Cursor, Event, Key, Store, StoreHandle};

/// In units of about the time that it takes to read one key. A step takes about as long as a few requests.
const WORK_PER_STEP: usize = 128;
/// A removal also frees pages, at one unit each.
const WORK_PER_REMOVAL: usize = 12;
/// A match counts as its worst case, so a pattern that backtracks only makes more steps.
const COMPARISONS_PER_UNIT: usize = 256;
/// The slots between the stages of the prefetch.
const PREFETCH_DISTANCE: Slot = 4;

/// A command in progress.
pub struct Scan {
    stage: Stage,
    matches: u64,
}

enum Stage {
    Queued(Turn),
    Scanning(Turn, Cursor),
    /// For the servers that this one warms up from to lose their matching items too.
    AwaitingPurge,
}

impl Scan {
    pub fn must_wait(&self, store: &Store) -> bool {
        match &self.stage {
            Stage::Queued(turn) => !turn.has_come(),
            Stage::Scanning(..) => false,
            Stage::AwaitingPurge => store.warm_up.is_purging(),
        }
    }
}

impl StoreHandle<'_> {
    /// Returns how many items have matched. Unlike other operations, a deletion has done a part of its work when it is
    /// blocked. It may be given up then, or begun again.
    pub fn scan(&mut self, pattern: KeyPatterns, on_match: OnMatch) -> Result<u64, Blocked> {
        let store = self.store();
        let mut scan = self.writes.scan.take().unwrap_or_else(|| {
            Box::new(Scan { stage: Stage::Queued(store.scans.join(Query { pattern, on_match })), matches: 0 })
        });
        let blocked = loop {
            if scan.must_wait(store) {
                break Blocked::Scan;
            }
            scan.stage = match scan.stage {
                Stage::Queued(turn) => {
                    // An item that is imported before this is in its shard before the cursor is.
                    if on_match == OnMatch::Delete {
                        store.warm_up.exclude(&turn.query.pattern);
                    }
                    Stage::Scanning(turn, Cursor::default())
                }
                Stage::Scanning(ref turn, ref mut cursor) if cursor.shard(store).is_some() => {
                    scan.matches += self.scan_step(&turn.query, cursor);
                    if cursor.shard(store).is_some() {
                        break Blocked::Yield;
                    }
                    continue;
                }
                Stage::Scanning(..) if on_match == OnMatch::Count => return Ok(scan.matches),
                Stage::Scanning(..) => Stage::AwaitingPurge,
                Stage::AwaitingPurge => {
                    self.counters.count(Event::DeleteMatching);
                    return Ok(scan.matches);
                }
            };
        };
        self.writes.scan = Some(scan);
        Err(blocked)
    }

    /// Whether the client's last call of [`StoreHandle::scan`] was blocked.
    pub fn is_scanning(&self) -> bool {
        self.writes.scan.is_some()
    }

    /// Returns how many items have matched.
    fn scan_step(&mut self, Query { pattern, on_match }: &Query, cursor: &mut Cursor) -> u64 {
        let (store, pattern_len, mut work, mut matches) = (self.store(), pattern.bytes(), 0, 0);
        while work < WORK_PER_STEP
            && let Some(number) = cursor.shard(store)
        {
            work += 1;
            let items = &self.locks.shard(number).items;
            let Some(slot) = cursor.advance(items.count(), 1).next() else { continue };
            items.prefetch_page(slot.wrapping_sub(2 * PREFETCH_DISTANCE));
            items.prefetch_head(slot.wrapping_sub(PREFETCH_DISTANCE));
            let (found, key) = (items.at(slot), items.key_at(slot));
            work += key.len() * pattern_len / COMPARISONS_PER_UNIT;
            if found.expiry.has_passed(items.now) || !pattern.matches(&key) {
                continue;
            }
            matches += 1;
            if *on_match == OnMatch::Delete {
                work += WORK_PER_REMOVAL + items.memory_of(slot) as usize / PAGE_SIZE;
                let key = key.into_owned();
                self.remove_match(store.key(&key), &found);
            }
        }
        self.locks.hand_over();
        matches
    }

    fn remove_match(&mut self, key: Key, found: &Found) {
        let shard = self.locks.shard_of(key);
        self.lookups.events.deletion(key, "delete_matching", &shard.items, found);
        shard.record_delete(key);
        shard.remove(found.slot, Removal::Deleted);
        self.counters.count(Event::MatchDeleted);
    }

    /// Must precede, under the same lock, a write that keeps any of the key's old value. Making room for it may evict
    /// the item, and store it again in a slot that the cursor has passed.
    #[inline(always)]
    pub(super) fn remove_if_being_deleted(&mut self, key: Key) {
        let shard = self.locks.shard_of(key);
        if self.lookups.store.scans.deleting().is_some_and(|pattern| pattern.matches(key.bytes))
            && let Ok(found) = shard.find(key)
        {
            self.remove_match(key, &found);
        }
    }
}
