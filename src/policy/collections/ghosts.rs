//! Ghost lists: the metadata of evicted keys in FIFO order, with lookup and removal by hash.

use bytemuck::{Pod, Zeroable};

use super::lists::Lists;
use crate::memory::{PagedVec, linear_hash};

const END: u32 = u32::MAX;

/// What is remembered of a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ghost<P> {
    pub list: usize,
    pub size: u32,
    pub payload: P,
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, packed)]
struct Entry<P> {
    fingerprint: u32,
    next_in_bucket: u32,
    size: u32,
    payload: P,
}

/// `N` lists of ghosts, each from oldest to newest, in 24 bytes a ghost plus its payload.
///
/// Keys are 32-bit fingerprints: with a million ghosts, the false positive rate is 1 in 4,000. The owner
/// bounds the size.
pub struct Ghosts<const N: usize, P = ()> {
    entries: PagedVec<Entry<P>>,
    order: Lists<N>,
    /// The first entry of each chain. There are about as many as entries.
    buckets: PagedVec<u32>,
}

impl<const N: usize, P> Default for Ghosts<N, P> {
    fn default() -> Self {
        let mut buckets = PagedVec::default();
        buckets.push(END);
        Self { entries: PagedVec::default(), order: Lists::default(), buckets }
    }
}

impl<const N: usize, P: Pod> Ghosts<N, P> {
    /// The sum of the sizes that the items in `list` had.
    pub fn size(&self, list: usize) -> u64 {
        self.order.size(list)
    }

    pub fn memory(&self) -> usize {
        self.entries.memory() + self.order.memory() + self.buckets.memory()
    }

    pub fn prefetch(&self, hash: u64) {
        self.buckets.prefetch(linear_hash::bucket(fingerprint(hash), self.buckets.len()));
    }

    /// Second-stage prefetch: the first entry of the key's bucket.
    pub fn prefetch_entry(&self, hash: u64) {
        let first = self.buckets[linear_hash::bucket(fingerprint(hash), self.buckets.len())] as usize;
        self.entries.prefetch(first);
        self.order.prefetch(first);
    }

    /// Adds the newest ghost of its list. An earlier ghost of the key should have been taken.
    pub fn push(&mut self, hash: u64, ghost: Ghost<P>) {
        let Ghost { list, size, payload } = ghost;
        self.entries.push(Entry { fingerprint: fingerprint(hash), next_in_bucket: END, size, payload });
        self.order.push(list, size);
        self.chain(self.entries.len() as u32 - 1);
        if self.entries.len() > self.buckets.len() {
            let parent = linear_hash::parent(self.buckets.len());
            let first = std::mem::replace(&mut self.buckets[parent], END);
            self.buckets.push(END);
            self.rechain(first);
        }
    }

    /// Removes and returns the key's ghost, if it has one.
    pub fn take(&mut self, hash: u64) -> Option<Ghost<P>> {
        let wanted = fingerprint(hash);
        let mut index = self.buckets[linear_hash::bucket(wanted, self.buckets.len())];
        while index != END {
            let entry = self.entries[index as usize];
            if entry.fingerprint == wanted {
                return Some(self.remove(index as usize));
            }
            index = entry.next_in_bucket;
        }
        None
    }

    pub fn pop_oldest(&mut self, list: usize) -> Option<Ghost<P>> {
        let ghost = self.remove(self.order.oldest(list)?);
        // A three-stage prefetch pipeline for the next three: entry, bucket, then the bucket's chain.
        let first = self.order.oldest(list);
        let second = first.and_then(|first| self.order.newer(first));
        if let Some(first) = first {
            self.entries.prefetch(self.buckets[self.bucket_of(first)] as usize);
        }
        if let Some(second) = second {
            self.buckets.prefetch(self.bucket_of(second));
        }
        if let Some(third) = second.and_then(|second| self.order.newer(second)) {
            self.entries.prefetch(third);
            self.order.prefetch(third);
        }
        Some(ghost)
    }

    fn remove(&mut self, index: usize) -> Ghost<P> {
        let (entry, last) = (self.entries[index], self.entries.len() - 1);
        self.redirect(index, entry.next_in_bucket);
        if index != last {
            self.redirect(last, index as u32);
        }
        self.entries.swap_remove(index);
        let list = self.order.swap_remove(index, entry.size);
        while self.buckets.len() > 2 * self.entries.len() + 1 {
            let first = self.buckets.pop().unwrap_or(END);
            self.rechain(first);
        }
        Ghost { list, size: entry.size, payload: entry.payload }
    }

    fn bucket_of(&self, index: usize) -> usize {
        linear_hash::bucket(self.entries[index].fingerprint, self.buckets.len())
    }

    /// Points the link that leads to `index` elsewhere.
    fn redirect(&mut self, index: usize, to: u32) {
        let bucket = self.bucket_of(index);
        let mut before = self.buckets[bucket] as usize;
        if before == index {
            self.buckets[bucket] = to;
            return;
        }
        while self.entries[before].next_in_bucket as usize != index {
            before = self.entries[before].next_in_bucket as usize;
        }
        self.entries[before].next_in_bucket = to;
    }

    /// Puts an entry first in its bucket, and returns what followed it until now.
    fn chain(&mut self, index: u32) -> u32 {
        let bucket = self.bucket_of(index as usize);
        let followed = self.entries[index as usize].next_in_bucket;
        self.entries[index as usize].next_in_bucket = std::mem::replace(&mut self.buckets[bucket], index);
        followed
    }

    fn rechain(&mut self, mut index: u32) {
        while index != END {
            index = self.chain(index);
        }
    }
}

fn fingerprint(hash: u64) -> u32 {
    (hash ^ hash >> 32) as u32
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::tests::key;

    #[test]
    fn behaves_as_plain_lists_while_it_grows_and_shrinks() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut ghosts, mut plain) = (Ghosts::<2, u16>::default(), Vec::<(u64, Ghost<u16>)>::new());
        for step in 0..40_000 {
            let (hash, list) = (key(random.u64(..2000)), random.usize(..2));
            let found = plain.iter().position(|(known, _)| *known == hash);
            assert_eq!(ghosts.take(hash), found.map(|at| plain.remove(at).1));
            if step / 5000 % 2 == 0 {
                let ghost = Ghost { list, size: random.u32(..100), payload: step };
                ghosts.push(hash, ghost);
                plain.push((hash, ghost));
            } else {
                let oldest = plain.iter().position(|(_, ghost)| ghost.list == list);
                assert_eq!(ghosts.pop_oldest(list), oldest.map(|at| plain.remove(at).1));
            }
            let sizes = plain.iter().filter(|(_, ghost)| ghost.list == list).map(|(_, ghost)| ghost.size);
            assert_eq!(ghosts.size(list), u64::from(sizes.sum::<u32>()));
            assert!(ghosts.memory() <= 31 * plain.len() + 8);
        }
    }
}
