//! From a key's hash to its slot, in about seven bytes an item.
//!
//! This is linear hashing over buckets of one cache line. It grows and shrinks one bucket at a
//! time, so it never pauses and never holds two tables.

use bytemuck::{Pod, Zeroable};

use crate::memory::{PagedVec, Prefetches, linear_hash};
use crate::policy::Slot;

const SLOT_BITS: u32 = 24;
pub const MOST_SLOTS: usize = 1 << SLOT_BITS;
const ENTRIES: usize = 15;
/// Items for each bucket. At ten, about one bucket in ten needs a second line.
const GROW_ABOVE: usize = 10;
const SHRINK_BELOW: usize = 8;
const EMPTY: u32 = 0;

/// An entry is a non-zero tag from the hash, above a slot.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(64))]
struct Bucket {
    entries: [u32; ENTRIES],
    /// One more than the number of the overflow bucket that continues this one, or zero.
    next: u32,
}

impl Bucket {
    /// A bit for each entry that has this tag. Written without branches, so that it vectorises.
    #[inline(always)]
    fn matches(&self, tag: u32) -> u32 {
        let words: &[u32; ENTRIES + 1] = bytemuck::cast_ref(self);
        let found =
            (0..=ENTRIES).fold(0, |bits, lane| bits | u32::from(words[lane] >> SLOT_BITS == tag) << lane);
        found & ((1 << ENTRIES) - 1)
    }
}

#[inline(always)]
fn tag(hash: u64) -> u32 {
    ((hash >> 56) as u32).max(1)
}

fn entry(hash: u64, slot: Slot) -> u32 {
    tag(hash) << SLOT_BITS | slot as u32
}

#[inline(always)]
fn slot_in(entry: u32) -> Slot {
    entry as Slot % MOST_SLOTS
}

#[derive(Clone, Copy)]
enum Link {
    Home(usize),
    Overflow(usize),
}

pub struct Index {
    homes: PagedVec<Bucket>,
    overflow: PagedVec<Bucket>,
    /// Heads the list of unused overflow buckets, as `Bucket::next` would.
    spare: u32,
    len: usize,
    moving: Vec<u32>,
}

impl Index {
    pub fn new() -> Self {
        let mut homes = PagedVec::default();
        homes.push(Bucket::zeroed());
        Self { homes, overflow: PagedVec::default(), spare: 0, len: 0, moving: Vec::new() }
    }

    pub fn memory(&self) -> usize {
        self.homes.memory() + self.overflow.memory()
    }

    #[inline]
    pub fn prefetch(&self, hash: u64, soon: &mut Prefetches) {
        self.homes.prefetch(self.home(hash), soon);
    }

    /// Offers each slot that may hold this hash to `check`, until it accepts one.
    #[inline(always)]
    pub fn find<T>(&self, hash: u64, mut check: impl FnMut(Slot) -> Option<T>) -> Option<T> {
        let mut bucket = &self.homes[self.home(hash)];
        loop {
            let mut lanes = bucket.matches(tag(hash));
            while lanes != 0 {
                if let Some(found) = check(slot_in(bucket.entries[lanes.trailing_zeros() as usize])) {
                    return Some(found);
                }
                lanes &= lanes - 1;
            }
            bucket = &self.overflow[(bucket.next as usize).checked_sub(1)?];
        }
    }

    /// `hash_of` gives the hash of any slot in the index, the new one too.
    pub fn insert(&mut self, hash: u64, slot: Slot, hash_of: impl Fn(Slot) -> u64) {
        self.place(self.home(hash), entry(hash, slot));
        self.len += 1;
        if self.len > self.homes.len() * GROW_ABOVE {
            let entries = self.drain(linear_hash::parent(self.homes.len()));
            self.homes.push(Bucket::zeroed());
            entries.iter().for_each(|&entry| self.place(self.home(hash_of(slot_in(entry))), entry));
            self.moving = entries;
        }
    }

    pub fn renumber(&mut self, hash: u64, from: Slot, to: Slot) {
        self.replace(hash, entry(hash, from), entry(hash, to));
    }

    pub fn remove(&mut self, hash: u64, slot: Slot) {
        self.replace(hash, entry(hash, slot), EMPTY);
        self.len -= 1;
        let last = self.homes.len() - 1;
        if self.len < last * SHRINK_BELOW {
            let entries = self.drain(last);
            self.homes.pop();
            entries.iter().for_each(|&entry| self.place(linear_hash::parent(last), entry));
            self.moving = entries;
        }
    }

    #[inline(always)]
    fn home(&self, hash: u64) -> usize {
        linear_hash::bucket(hash as u32, self.homes.len())
    }

    #[inline]
    fn bucket(&mut self, link: Link) -> &mut Bucket {
        match link {
            Link::Home(number) => &mut self.homes[number],
            Link::Overflow(number) => &mut self.overflow[number],
        }
    }

    fn place(&mut self, home: usize, entry: u32) {
        let mut link = Link::Home(home);
        loop {
            let bucket = self.bucket(link);
            let free = bucket.matches(0);
            if free != 0 {
                bucket.entries[free.trailing_zeros() as usize] = entry;
                return;
            }
            if bucket.next == 0 {
                self.bucket(link).next = self.take_spare();
            }
            link = Link::Overflow(self.bucket(link).next as usize - 1);
        }
    }

    fn replace(&mut self, hash: u64, old: u32, new: u32) {
        let (mut before, mut link) = (None, Link::Home(self.home(hash)));
        loop {
            let bucket = self.bucket(link);
            if let Some(found) = bucket.entries.iter_mut().find(|entry| **entry == old) {
                *found = new;
                if let Some(before) = before.filter(|_| bucket.entries == [EMPTY; ENTRIES]) {
                    self.unlink_after(before);
                }
                return;
            }
            let next = (bucket.next as usize).checked_sub(1).expect("every item is in the index");
            (before, link) = (Some(link), Link::Overflow(next));
        }
    }

    /// Empties a bucket and its overflow, and returns their entries.
    fn drain(&mut self, home: usize) -> Vec<u32> {
        let mut entries = std::mem::take(&mut self.moving);
        entries.clear();
        entries.extend(std::mem::take(&mut self.homes[home].entries));
        while self.homes[home].next != 0 {
            entries.extend(self.unlink_after(Link::Home(home)));
        }
        entries.retain(|&entry| entry != EMPTY);
        entries
    }

    fn take_spare(&mut self) -> u32 {
        let Some(number) = (self.spare as usize).checked_sub(1) else {
            self.overflow.push(Bucket::zeroed());
            return self.overflow.len() as u32;
        };
        std::mem::replace(&mut self.spare, std::mem::take(&mut self.overflow[number].next))
    }

    /// Makes the overflow bucket that follows `link` spare, and returns its entries.
    fn unlink_after(&mut self, link: Link) -> [u32; ENTRIES] {
        let unlinked = self.bucket(link).next;
        let spare = Bucket { entries: [EMPTY; ENTRIES], next: std::mem::replace(&mut self.spare, unlinked) };
        let bucket = std::mem::replace(&mut self.overflow[unlinked as usize - 1], spare);
        self.bucket(link).next = bucket.next;
        bucket.entries
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn holds(index: &Index, hash: u64, slot: Slot) -> bool {
        index.find(hash, |found| (found == slot).then_some(())).is_some()
    }

    #[test]
    fn finds_every_slot_while_it_grows_and_shrinks() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut index, mut hashes) = (Index::new(), Vec::new());
        for _ in 0..30_000 {
            // One hash in a hundred is the same, to make a long chain.
            hashes.push(if random.u8(..100) == 0 { 0 } else { random.u64(..) });
            index.insert(hashes[hashes.len() - 1], hashes.len() - 1, |slot| hashes[slot]);
        }
        assert!(index.memory() < 8 * hashes.len());
        while !hashes.is_empty() {
            if hashes.len() % 5000 == 0 {
                assert!(hashes.iter().enumerate().all(|(slot, &hash)| holds(&index, hash, slot)));
            }
            let slot = random.usize(..hashes.len());
            let hash = hashes.swap_remove(slot);
            index.remove(hash, slot);
            assert!(!holds(&index, hash, slot));
            if let Some(&moved) = hashes.get(slot) {
                index.renumber(moved, hashes.len(), slot);
            }
        }
        assert_eq!(index.homes.len(), 1);
    }
}
