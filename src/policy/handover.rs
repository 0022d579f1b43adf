//! Migrates items from one policy to another: while serving, or across a restart.

use super::{Policy, Removal, Residents, Slot, Write, WriteKind};
use crate::family::FamilyId;

/// A subset of a shard's items, with renumbered slots.
struct Subset<'a, F> {
    all: &'a dyn Residents,
    count: usize,
    used: u64,
    slot_of: F,
}

impl<F: Fn(Slot) -> Slot> Residents for Subset<'_, F> {
    fn count(&self) -> usize {
        self.count
    }

    fn used(&self) -> u64 {
        self.used
    }

    fn capacity(&self) -> u64 {
        self.all.capacity()
    }

    fn memory_capacity(&self) -> u64 {
        self.all.memory_capacity()
    }

    fn now(&self) -> u32 {
        self.all.now()
    }

    fn size(&self, slot: Slot) -> u32 {
        self.all.size((self.slot_of)(slot))
    }

    fn hash(&self, slot: Slot) -> u64 {
        self.all.hash((self.slot_of)(slot))
    }

    fn ttl(&self, slot: Slot) -> Option<u32> {
        self.all.ttl((self.slot_of)(slot))
    }
}

/// All slots, in the order that the policy would evict them. The items are not touched.
pub fn eviction_order(mut policy: Box<dyn Policy>, all: &dyn Residents) -> Vec<u32> {
    if let Some(ranking) = policy.ranking() {
        debug_assert_eq!(ranking.len(), all.count());
        return ranking;
    }
    let (mut slots, mut used): (Vec<u32>, _) = ((0..all.count() as u32).collect(), all.used());
    for count in (1..=slots.len()).rev() {
        let left = Subset { all, count, used, slot_of: |slot| slots[slot] as Slot };
        let victim = policy.victim(&left);
        used -= u64::from(left.size(victim));
        // As if expired, so that the policy keeps no ghost and learns nothing.
        policy.remove(victim, Removal::Expired, &left);
        slots.swap(victim, count - 1);
    }
    slots.reverse();
    slots
}

impl Write {
    /// Describes an item that is already stored.
    pub(super) fn of_resident(slot: Slot, family: FamilyId, all: &dyn Residents) -> Self {
        Self {
            hash: all.hash(slot),
            stable_hash: all.stable_hash(slot),
            size: all.size(slot),
            family,
            ttl: all.ttl(slot),
            fills_miss: false,
            kind: WriteKind::Set,
            fill_time: None,
        }
    }
}

/// The next policy. It adopts the slots one at a time from the first, while the old policy still picks
/// victims.
pub struct Successor {
    pub policy: Box<dyn Policy>,
    count: usize,
    used: u64,
}

impl Successor {
    pub fn new(policy: Box<dyn Policy>) -> Self {
        Self { policy, count: 0, used: 0 }
    }

    /// The adopted slots, with slot `alias.0` mapped to `alias.1`.
    fn known<'a>(&self, all: &'a dyn Residents, alias: (Slot, Slot)) -> impl Residents + use<'a> {
        Subset {
            all,
            count: self.count,
            used: self.used,
            slot_of: move |slot| if slot == alias.0 { alias.1 } else { slot },
        }
    }

    fn adopt(&mut self, slot: Slot, family: FamilyId, all: &dyn Residents) {
        let write = Write::of_resident(slot, family, all);
        self.policy.adopt(&write, None, &self.known(all, (0, 0)));
        (self.count, self.used) = (self.count + 1, self.used + u64::from(write.size));
    }

    /// Returns false once all are adopted.
    pub fn adopt_next(&mut self, all: &dyn Residents, family_of: impl FnOnce(Slot) -> FamilyId) -> bool {
        let is_behind = self.count < all.count();
        if is_behind {
            self.adopt(self.count, family_of(self.count), all);
        }
        is_behind
    }

    pub fn overwrite(&mut self, slot: Slot, write: &Write, all: &dyn Residents) {
        if slot < self.count {
            self.policy.overwrite(slot, write, &self.known(all, (0, 0)));
            self.used = self.used + u64::from(write.size) - u64::from(all.size(slot));
        }
    }

    pub fn resize(&mut self, slot: Slot, size: u32, all: &dyn Residents) {
        if slot < self.count {
            self.policy.resize(slot, size, &self.known(all, (0, 0)));
            self.used = self.used + u64::from(size) - u64::from(all.size(slot));
        }
    }

    pub fn remove(
        &mut self,
        slot: Slot,
        why: Removal,
        all: &dyn Residents,
        family_of: impl FnOnce(Slot) -> FamilyId,
    ) {
        if slot >= self.count {
            return;
        }
        // The shard's last item will move into the hole, so it must be the last here too.
        let last = all.count() - 1;
        if self.count <= last {
            self.adopt(last, family_of(last), all);
        }
        self.policy.remove(slot, why, &self.known(all, (self.count - 1, last)));
        (self.count, self.used) = (self.count - 1, self.used - u64::from(all.size(slot)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::tests::{key, quick};
    use crate::policy::{POLICIES, Setup};

    struct Plain(Vec<(u64, u32)>);

    impl Residents for Plain {
        fn count(&self) -> usize {
            self.0.len()
        }
        fn used(&self) -> u64 {
            self.0.iter().map(|&(_, size)| u64::from(size)).sum()
        }
        fn capacity(&self) -> u64 {
            20_000
        }
        fn now(&self) -> u32 {
            0
        }
        fn size(&self, slot: Slot) -> u32 {
            self.0[slot].1
        }
        fn hash(&self, slot: Slot) -> u64 {
            self.0[slot].0
        }
        fn ttl(&self, _: Slot) -> Option<u32> {
            None
        }
    }

    #[test]
    fn a_successor_ends_with_exactly_the_items_that_remain() {
        for spec in POLICIES {
            let setup = Setup { settings: &quick(), shards: 1, runtime: &crate::learn::Runtime::inline() };
            let (mut successor, mut random) =
                (Successor::new((spec.start)(&setup).unwrap()(0)), fastrand::Rng::with_seed(1));
            let mut all = Plain((0..300).map(|number| (key(number), random.u32(1..100))).collect());
            while successor.adopt_next(&all, |_| 0) {
                let (slot, size) = (random.usize(..all.count()), random.u32(1..100));
                if random.bool() {
                    successor.overwrite(
                        slot,
                        &Write {
                            hash: all.hash(slot),
                            stable_hash: 0,
                            size,
                            family: 0,
                            ttl: None,
                            fills_miss: false,
                            kind: WriteKind::Set,
                            fill_time: None,
                        },
                        &all,
                    );
                    all.0[slot].1 = size;
                } else {
                    successor.remove(slot, Removal::Evicted, &all, |_| 0);
                    all.0.swap_remove(slot);
                    all.0.push((random.u64(..), size));
                }
            }
            assert_eq!((successor.count, successor.used), (all.count(), all.used()), "{}", spec.name);
            eviction_order(successor.policy, &all);
        }
    }
}
