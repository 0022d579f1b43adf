//! Prefetches what the next evictions will touch, if the policy knows its next victims.

use crate::policy::{Policy, PrefetchHint, Residents, Slot};
use crate::store::items::Items;

/// An eviction is a chain of dependent loads: slot, page, key, then index and policy state.
const STAGES: usize = 5;

#[inline]
pub fn prefetch(victim: Slot, policy: &dyn Policy, items: &Items) {
    if let Some(next_victims) = policy.next_victims() {
        (0..STAGES).for_each(|stage| run_stage(stage, next_victims[STAGES - 1 - stage], policy, items));
        return;
    }
    let mut batch = policy.victim_batch();
    if !batch.is_empty() {
        batch.try_push(victim).ok();
        (0..STAGES).for_each(|stage| batch.iter().for_each(|&slot| run_stage(stage, slot, policy, items)));
    }
}

#[inline(always)]
fn run_stage(stage: usize, slot: Slot, policy: &dyn Policy, items: &Items) {
    match stage {
        0 => items.prefetch_location(slot),
        1 => items.prefetch_page(slot),
        2 => items.prefetch_head(slot),
        3 => {
            let hash = items.hash(slot);
            items.index.prefetch(hash);
            policy.prefetch_ghost(hash);
            policy.prefetch_item(PrefetchHint { slot, read: None });
        }
        _ => policy.prefetch_item_links(PrefetchHint { slot, read: None }),
    }
}
