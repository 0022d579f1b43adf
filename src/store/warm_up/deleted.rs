//! What `delete_matching` means for a source: its matching items are never taken again, and are to be *purged*, that
//! is, deleted there too. A source that lists no keys cannot be purged.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use arc_swap::ArcSwap;
use serde::{Deserialize, Serialize};

use super::{Phase, Source, WarmUp};
use crate::family::KeyPatterns;

/// Each import is matched under its shard's lock. So more patterns than this give way to `*`.
const MAX_PATTERN_BYTES: usize = 2 << 10;

#[derive(Default)]
pub struct Deleted {
    excluded: ArcSwap<KeyPatterns>,
    unpurged: ArcSwap<KeyPatterns>,
    /// Otherwise nobody waits for a purge.
    pub can_purge: AtomicBool,
}

/// For the next process of an upgrade.
#[derive(Default, Deserialize, Serialize)]
pub struct SavedDeletions {
    excluded: Vec<String>,
    unpurged: Vec<String>,
}

/// Returns whether there were too many.
fn extend(patterns: &ArcSwap<KeyPatterns>, more: &KeyPatterns) -> bool {
    let is_too_long = |old: &KeyPatterns| old.union(more).bytes() > MAX_PATTERN_BYTES;
    let old = patterns
        .rcu(|old| if old.matches_all() || is_too_long(old) { KeyPatterns::all() } else { old.union(more) });
    !old.matches_all() && is_too_long(&old)
}

impl Deleted {
    pub(super) fn excludes(&self, key: &[u8]) -> bool {
        self.excluded.load().matches(key)
    }

    pub fn unpurged(&self) -> Option<Arc<KeyPatterns>> {
        Some(self.unpurged.load_full()).filter(|patterns| !patterns.is_empty())
    }

    /// Does nothing if there has been another deletion since [`Deleted::unpurged`] gave those.
    pub fn record_purge(&self, purged: &Arc<KeyPatterns>) {
        self.unpurged.compare_and_swap(purged, Arc::default());
    }
}

impl Source {
    /// A rollback, or a new start with this source, would bring them back. One that is flushed or has ended is not
    /// used again anyway.
    pub fn holds_deleted_items(&self) -> bool {
        self.phase() < Phase::Flushing && self.deleted.unpurged().is_some()
    }
}

impl WarmUp {
    /// No matching item is imported from now on, even if it has been asked for.
    pub(in crate::store) fn exclude(&self, pattern: &KeyPatterns) {
        for source in &self.sources {
            if extend(&source.deleted.excluded, pattern) && source.phase() == Phase::Reading {
                tracing::warn!(
                    "warm-up: too many patterns have been deleted, so no more items are taken from {}",
                    source.name
                );
            }
        }
        self.servers().iter().for_each(|source| _ = extend(&source.deleted.unpurged, pattern));
    }

    pub(in crate::store) fn is_purging(&self) -> bool {
        self.unpurged_sources().any(|source| source.deleted.can_purge.load(Relaxed) && !source.is_slow())
    }

    pub fn unpurged_sources(&self) -> impl Iterator<Item = &Source> {
        self.servers().iter().filter(|source| source.holds_deleted_items())
    }

    /// They hold for all of its sources, since it may know one by another name.
    pub(in crate::store) fn save_deletions(&self) -> SavedDeletions {
        let mut saved = SavedDeletions::default();
        for Source { deleted, .. } in self.servers().iter().filter(|source| source.phase() < Phase::Flushing)
        {
            saved.excluded.extend(deleted.excluded.load().texts());
            saved.unpurged.extend(deleted.unpurged.load().texts());
        }
        saved
    }

    /// They do not hold for the old process, whose matching items were written afterwards.
    pub(in crate::store) fn restore_deletions(&self, saved: &SavedDeletions) -> anyhow::Result<()> {
        for Source { deleted, .. } in self.servers() {
            for (patterns, texts) in
                [(&deleted.excluded, &saved.excluded), (&deleted.unpurged, &saved.unpurged)]
            {
                for text in texts {
                    extend(patterns, &KeyPatterns::from_word(text.as_bytes())?);
                }
            }
        }
        Ok(())
    }
}
