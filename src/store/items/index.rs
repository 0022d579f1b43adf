//! From a key's hash to its slot, in about seven bytes an item.
//!
//! This is linear hashing over buckets of one cache line. It grows and shrinks one bucket at a
//! time, so it never pauses and never holds two tables.

use bytemuck::{Pod, Zeroable};

use crate::memory::{PagedVec, PrefetchBatch, linear_hash, prefetch};
use crate::policy::Slot;
use crate::simd;

pub const MAX_SLOTS: usize = 1 << 24;
const ENTRIES: usize = 15;
/// The load factor, in items per bucket. At ten, about one bucket in ten overflows.
const GROW_ABOVE: usize = 10;
const SHRINK_BELOW: usize = 8;
/// A non-zero tag from the hash, and a slot.
#[derive(Clone, Copy)]
struct Entry {
    tag: u8,
    slot: Slot,
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(64))]
struct Bucket {
    /// Zero is empty.
    tags: [u8; ENTRIES],
    slots: [[u8; 3]; ENTRIES],
    /// One more than the number of the overflow bucket that continues this one, or zero.
    next: u32,
}

impl Bucket {
    /// The entries that have this tag.
    #[inline(always)]
    fn lanes(&self, tag: u8) -> impl Iterator<Item = usize> + use<> {
        let [first_quarter, ..]: &[[u8; 16]; 4] = bytemuck::cast_ref(self);
        let mut lanes = simd::at_most(first_quarter, tag, 0) & ((1 << ENTRIES) - 1);
        std::iter::from_fn(move || {
            let lane = (lanes != 0).then(|| lanes.trailing_zeros() as usize)?;
            lanes &= lanes - 1;
            Some(lane)
        })
    }

    #[inline(always)]
    fn slot(&self, lane: usize) -> Slot {
        let [low, middle, high] = self.slots[lane];
        u32::from_le_bytes([low, middle, high, 0]) as Slot
    }

    #[inline]
    fn put(&mut self, lane: usize, entry: Entry) {
        let [slot @ .., _] = (entry.slot as u32).to_le_bytes();
        (self.tags[lane], self.slots[lane]) = (entry.tag, slot);
    }

    fn entries(self) -> impl Iterator<Item = Entry> {
        (0..ENTRIES)
            .map(move |lane| Entry { tag: self.tags[lane], slot: self.slot(lane) })
            .filter(|entry| entry.tag != 0)
    }
}

#[inline(always)]
fn tag(hash: u64) -> u8 {
    ((hash >> 56) as u8).max(1)
}

#[derive(Clone, Copy)]
enum Link {
    Home(usize),
    Overflow(usize),
}

/// The first two slots whose tag is a key's. One in twenty keys shares its tag with a neighbour.
#[derive(Clone, Copy)]
pub struct Candidates([u32; 2]);

impl Candidates {
    pub const NONE: Self = Self([u32::MAX; 2]);
    const IN_OVERFLOW: Self = Self([u32::MAX - 1, u32::MAX]);

    #[inline(always)]
    fn of(bucket: &Bucket, hash: u64) -> Self {
        let mut slots = bucket.lanes(tag(hash)).map(|lane| bucket.slot(lane) as u32);
        slots.next().map_or(Self::NONE, |first| Self([first, slots.next().unwrap_or(u32::MAX)]))
    }

    /// Out of any shard's range if there is none.
    #[inline(always)]
    pub fn first(self) -> Slot {
        self.0[0] as Slot
    }

    #[inline(always)]
    pub fn is_empty(self) -> bool {
        self.first() >= MAX_SLOTS
    }

    /// The home bucket has no match, and its overflow bucket has been prefetched.
    #[inline(always)]
    pub fn is_in_overflow(self) -> bool {
        self.first() == Self::IN_OVERFLOW.first()
    }

    #[inline(always)]
    pub fn each(self, mut visit: impl FnMut(Slot)) {
        if !self.is_empty() {
            visit(self.first());
            if self.0[1] != u32::MAX {
                visit(self.0[1] as Slot);
            }
        }
    }
}

pub struct Index {
    homes: PagedVec<Bucket>,
    overflow: PagedVec<Bucket>,
    /// The head of the free list of overflow buckets, encoded like `Bucket::next`.
    free_list: u32,
    len: usize,
    moving: Vec<Entry>,
}

impl Index {
    pub fn new() -> Self {
        let mut homes = PagedVec::default();
        homes.push(Bucket::zeroed());
        Self { homes, overflow: PagedVec::default(), free_list: 0, len: 0, moving: Vec::new() }
    }

    pub fn memory(&self) -> usize {
        self.homes.memory() + self.overflow.memory()
    }

    #[inline(always)]
    pub fn prefetch(&self, hash: u64) {
        self.homes.prefetch(self.home(hash));
    }

    #[inline(always)]
    pub fn add_bucket_to_prefetch(&self, batch: &mut PrefetchBatch, hash: u64) {
        batch.add(&self.homes[self.home(hash)]);
    }

    /// Reads only the bucket's first line.
    #[inline(always)]
    pub fn candidates(&self, hash: u64) -> Candidates {
        let home = &self.homes[self.home(hash)];
        let candidates = Candidates::of(home, hash);
        if candidates.is_empty()
            && let Some(line) = self.after(home)
        {
            prefetch(line);
            return Candidates::IN_OVERFLOW;
        }
        candidates
    }

    pub fn candidates_in_overflow(&self, hash: u64) -> Candidates {
        self.after(&self.homes[self.home(hash)]).map_or(Candidates::NONE, |line| Candidates::of(line, hash))
    }

    #[inline(always)]
    fn after(&self, bucket: &Bucket) -> Option<&Bucket> {
        Some(&self.overflow[(bucket.next as usize).checked_sub(1)?])
    }

    /// Calls `check` on each slot whose tag matches, until it returns `Some`.
    #[inline(always)]
    pub fn find<T>(&self, hash: u64, mut check: impl FnMut(Slot) -> Option<T>) -> Option<T> {
        let mut bucket = &self.homes[self.home(hash)];
        loop {
            for lane in bucket.lanes(tag(hash)) {
                if let Some(found) = check(bucket.slot(lane)) {
                    return Some(found);
                }
            }
            bucket = self.after(bucket)?;
        }
    }

    /// Presizes an empty index, to avoid splits while it is loaded.
    pub fn reserve(&mut self, items: usize) {
        while self.len == 0 && self.homes.len() < items / GROW_ABOVE {
            self.homes.push(Bucket::zeroed());
        }
    }

    /// `hash_of` gives the hash of any slot in the index, the new one too.
    pub fn insert(&mut self, hash: u64, slot: Slot, hash_of: impl Fn(Slot) -> u64) {
        self.place(self.home(hash), Entry { tag: tag(hash), slot });
        self.len += 1;
        if self.len > self.homes.len() * GROW_ABOVE {
            let entries = self.drain(linear_hash::parent(self.homes.len()));
            self.homes.push(Bucket::zeroed());
            entries.iter().for_each(|&entry| self.place(self.home(hash_of(entry.slot)), entry));
            self.moving = entries;
        }
    }

    pub fn renumber(&mut self, hash: u64, from: Slot, to: Slot) {
        self.replace(hash, from, Entry { tag: tag(hash), slot: to });
    }

    pub fn remove(&mut self, hash: u64, slot: Slot) {
        self.replace(hash, slot, Entry { tag: 0, slot: 0 });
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

    fn place(&mut self, home: usize, entry: Entry) {
        let mut link = Link::Home(home);
        loop {
            let bucket = self.bucket(link);
            if let Some(free) = bucket.lanes(0).next() {
                return bucket.put(free, entry);
            }
            if bucket.next == 0 {
                self.bucket(link).next = self.allocate_overflow();
            }
            link = Link::Overflow(self.bucket(link).next as usize - 1);
        }
    }

    fn replace(&mut self, hash: u64, old: Slot, new: Entry) {
        let (mut before, mut link) = (None, Link::Home(self.home(hash)));
        loop {
            let bucket = self.bucket(link);
            if let Some(lane) = bucket.lanes(tag(hash)).find(|&lane| bucket.slot(lane) == old) {
                bucket.put(lane, new);
                if let Some(before) = before.filter(|_| bucket.tags == [0; ENTRIES]) {
                    self.unlink_after(before);
                }
                return;
            }
            let next = (bucket.next as usize).checked_sub(1).expect("every item is in the index");
            (before, link) = (Some(link), Link::Overflow(next));
        }
    }

    /// Empties a bucket and its overflow, and returns their entries.
    fn drain(&mut self, home: usize) -> Vec<Entry> {
        let mut entries = std::mem::take(&mut self.moving);
        entries.clear();
        entries.extend(self.homes[home].entries());
        self.homes[home].tags = [0; ENTRIES];
        while self.homes[home].next != 0 {
            entries.extend(self.unlink_after(Link::Home(home)).entries());
        }

        entries
    }

    fn allocate_overflow(&mut self) -> u32 {
        let Some(number) = (self.free_list as usize).checked_sub(1) else {
            self.overflow.push(Bucket::zeroed());
            return self.overflow.len() as u32;
        };
        std::mem::replace(&mut self.free_list, std::mem::take(&mut self.overflow[number].next))
    }

    /// Frees the overflow bucket that follows `link`, and returns its contents.
    fn unlink_after(&mut self, link: Link) -> Bucket {
        let unlinked = self.bucket(link).next;
        let free_list = Bucket { next: std::mem::replace(&mut self.free_list, unlinked), ..Bucket::zeroed() };
        let bucket = std::mem::replace(&mut self.overflow[unlinked as usize - 1], free_list);
        self.bucket(link).next = bucket.next;
        bucket
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn holds(index: &Index, hash: u64, slot: Slot) -> bool {
        index.find(hash, |found| (found == slot).then_some(())).is_some()
    }

    #[test]
    fn tags_match_as_a_plain_comparison_says() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut byte = || [0, 1, 2, 0x7f, 0x80, 0x81, 0xff][random.usize(..7)];
        for _ in 0..5000 {
            let (bucket, tag): (Bucket, u8) =
                (bytemuck::cast(std::array::from_fn::<u8, 64, _>(|_| byte())), byte());
            assert!(bucket.lanes(tag).eq((0..ENTRIES).filter(|&lane| bucket.tags[lane] == tag)));
        }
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
