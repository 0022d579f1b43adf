//! Applies new `--keep` and `--refillable` patterns: to writes at once, and to the stored items in the background.

use std::time::Duration;

use super::Shard;
use crate::family::RetentionRules;
use crate::policy::Residents;
use crate::store::{Cursor, Store};

const ITEMS_PER_STEP: usize = 256;
const PAUSE: Duration = Duration::from_micros(100);
const IDLE_PAUSE: Duration = Duration::from_millis(100);

impl Store {
    pub fn set_retention_rules(&self, rules: &RetentionRules) {
        self.shards.each().for_each(|mut shard| shard.classifier.set_rules(rules.clone()));
        *self.reclassification.lock() = Some(Cursor::default());
    }

    pub fn is_reclassifying(&self) -> bool {
        self.reclassification.lock().is_some()
    }

    /// Returns how long to pause before the next step.
    pub fn reclassify_some(&self) -> Duration {
        let progress = &mut *self.reclassification.lock();
        let Some(cursor) = progress else { return self.clock.until_next(IDLE_PAUSE) };
        match cursor.shard(self) {
            Some(number) => self.shards.lock(number).reclassify(cursor),
            None => {
                *progress = None;
                tracing::info!("keep and refillable now apply to all items");
            }
        }
        PAUSE
    }
}

impl Shard {
    /// It waits for the end of a change of policy, since the next one may have adopted items under the old rules.
    fn reclassify(&mut self, cursor: &mut Cursor) {
        if self.successor.is_none() {
            for slot in cursor.advance(self.items.count(), ITEMS_PER_STEP) {
                let family = self.classifier.classify(&self.items.key_at(slot));
                self.policy.reclassify(slot, family, &self.items);
            }
        }
    }
}
