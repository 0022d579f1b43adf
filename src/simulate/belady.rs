//! Offline bounds, which know the future. Like every policy, they must admit each item.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use foldhash::HashMap;

use super::workload::Workload;
use crate::policy::{Hit, Policy, Prefetch, Removal, Residents, Slot, Write};
use crate::trace::Operation;

const NEVER: u64 = u64::MAX;
const CANDIDATES: usize = 128;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Bound {
    /// Evicts the item whose next read is furthest off: the fewest misses, if sizes are equal.
    Belady,
    /// Evicts the sampled item with the largest product of size and time to its next read.
    BeladySize,
}

pub struct NextAccesses {
    /// For each request, the number of the next one that can hit what it leaves in the cache.
    next_reads: Vec<u64>,
    now: AtomicU64,
}

impl NextAccesses {
    pub fn of(workload: &Workload) -> anyhow::Result<Arc<Self>> {
        // Each entry holds its request's hash until the backward pass reaches it.
        let (mut next_reads, mut operations) = (Vec::new(), Vec::new());
        workload.for_each_chunk(|chunk| {
            next_reads.extend(chunk.iter().map(|request| request.hash));
            operations.extend(chunk.iter().map(|request| request.operation));
        })?;
        let mut upcoming = HashMap::default();
        for (number, (entry, operation)) in next_reads.iter_mut().zip(operations).enumerate().rev() {
            let next_read = match operation {
                Operation::Read | Operation::Probe => upcoming.insert(*entry, number as u64),
                Operation::Set | Operation::Delete => upcoming.remove(entry),
                Operation::Add | Operation::Replace => upcoming.get(entry).copied(),
            };
            *entry = next_read.unwrap_or(NEVER);
        }
        Ok(Arc::new(Self { next_reads, now: AtomicU64::new(0) }))
    }

    pub fn move_to(&self, request: u64) {
        self.now.store(request, Relaxed);
    }

    pub fn policy(self: &Arc<Self>, bound: Bound, seed: u64) -> Box<dyn Policy> {
        let order = (bound == Bound::Belady).then(BTreeSet::new);
        let random = fastrand::Rng::with_seed(seed);
        Box::new(Oracle { future: Arc::clone(self), next_reads: Vec::new(), order, random })
    }

    fn next_read(&self) -> u64 {
        self.next_reads.get(self.now.load(Relaxed) as usize).copied().unwrap_or(NEVER)
    }
}

struct Oracle {
    future: Arc<NextAccesses>,
    next_reads: Vec<u64>,
    /// Slots by their next read, for [`Bound::Belady`].
    order: Option<BTreeSet<(u64, Slot)>>,
    random: fastrand::Rng,
}

impl Oracle {
    fn set_next_read(&mut self, slot: Slot, next_read: u64) {
        let old = std::mem::replace(&mut self.next_reads[slot], next_read);
        if let Some(order) = &mut self.order {
            order.remove(&(old, slot));
            order.insert((next_read, slot));
        }
    }
}

impl Policy for Oracle {
    fn hit(&mut self, slot: Slot, _: Hit, _: &dyn Residents) {
        self.set_next_read(slot, self.future.next_read());
    }

    fn insert(&mut self, _: &Write, residents: &dyn Residents) {
        self.next_reads.push(NEVER);
        self.set_next_read(residents.count(), self.future.next_read());
    }

    fn overwrite(&mut self, slot: Slot, _: &Write, _: &dyn Residents) {
        self.set_next_read(slot, self.future.next_read());
    }

    fn victim(&mut self, residents: &dyn Residents) -> Slot {
        let (now, count) = (self.future.now.load(Relaxed), residents.count());
        let waste = |slot: &Slot| {
            u128::from(self.next_reads[*slot].saturating_sub(now)) * u128::from(residents.size(*slot))
        };
        let victim = match &self.order {
            Some(order) => order.last().map(|&(_, slot)| slot),
            None if count <= CANDIDATES => (0..count).max_by_key(waste),
            None => (0..CANDIDATES).map(|_| self.random.usize(..count)).max_by_key(waste),
        };
        victim.expect("there is an item to evict")
    }

    fn remove(&mut self, slot: Slot, _: Removal, residents: &dyn Residents) {
        let last = residents.count() - 1;
        self.set_next_read(slot, self.next_reads[last]);
        if let (Some(next_read), Some(order)) = (self.next_reads.pop(), &mut self.order) {
            order.remove(&(next_read, last));
        }
    }

    /// A bound is charged nothing.
    fn memory(&self) -> usize {
        0
    }
}

impl Prefetch for Oracle {}
