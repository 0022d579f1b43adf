//! Loads what the next evictions will touch, as far as the policy can say which they are.

use super::items::Items;
use crate::policy::{Coming, Policy, Residents, Slot};

/// An eviction goes from the slot to the item, and from its key to the index and the policy. Each step
/// needs what the one before it loaded.
const STEPS: usize = 5;

#[inline]
pub fn prefetch(victim: Slot, policy: &dyn Policy, items: &Items) {
    if let Some(runners_up) = policy.runners_up() {
        (0..STEPS).for_each(|step| take_step(step, runners_up[STEPS - 1 - step], policy, items));
        return;
    }
    let mut batch = policy.lined_up();
    if !batch.is_empty() {
        batch.try_push(victim).ok();
        (0..STEPS).for_each(|step| batch.iter().for_each(|&slot| take_step(step, slot, policy, items)));
    }
}

#[inline(always)]
fn take_step(step: usize, slot: Slot, policy: &dyn Policy, items: &Items) {
    match step {
        0 => items.prefetch_location(slot),
        1 => items.prefetch_page(slot),
        2 => items.prefetch_head(slot),
        3 => {
            let hash = items.hash(slot);
            items.index.prefetch(hash);
            policy.prefetch_absent(hash);
            policy.prefetch(Coming { slot, read: None });
        }
        _ => policy.prefetch_further(Coming { slot, read: None }),
    }
}
