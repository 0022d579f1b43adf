//! The recent history of keys, and the model's features, each quantised to a byte.

use bytemuck::{Pod, Zeroable};

use super::Access;
use crate::memory::PagedVec;

const GAPS: usize = 32;
/// The gaps, newest first; then decayed frequency, size, and whether the request is a read.
pub const FEATURES: usize = GAPS + 3;
pub type Features = [u8; FEATURES];

/// Most keys are read only a few times, so their older gaps live in a second, smaller table.
const NEWER_GAPS: usize = 7;
const OLDER_GAPS: usize = GAPS - NEWER_GAPS - 1;
const KEYS_PER_LONG_HISTORY: usize = 8;
const NO_GAP: u8 = u8::MAX;
const WAYS: usize = 4;
const MIN_SETS: usize = 16;
const STEPS_PER_DOUBLING: f32 = 4.0;
const FREQUENCY_STEPS_PER_DOUBLING: f32 = 16.0;

fn quantise(value: u32) -> u8 {
    ((value as f32).log2() * STEPS_PER_DOUBLING) as u8
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, packed)]
struct Entry<T> {
    /// Part of the key's hash, and 0 in an empty entry.
    tag: u32,
    last_read: u32,
    past: T,
}

/// Set-associative: a new key takes the place of the one in its set that was read longest ago.
struct Table<T> {
    sets: PagedVec<[Entry<T>; WAYS]>,
}

impl<T: Pod> Table<T> {
    fn with_sets(count: usize) -> Self {
        let mut sets = PagedVec::default();
        (0..count).for_each(|_| sets.push(Zeroable::zeroed()));
        Self { sets }
    }

    /// Rebuilds the table once it is far from holding `keys`.
    fn fit(&mut self, keys: usize, now: u32) {
        let (wanted, actual) = ((keys / WAYS).max(MIN_SETS), self.sets.len());
        if wanted * 4 > actual * 5 || wanted * 3 < actual * 2 {
            let old = std::mem::replace(self, Self::with_sets(wanted));
            old.sets.iter().flatten().filter(|entry| entry.tag != 0).for_each(|entry| self.put(*entry, now));
        }
    }

    fn set_of(&self, tag: u32) -> usize {
        ((u64::from(tag) * self.sets.len() as u64) >> 32) as usize
    }

    fn get(&self, tag: u32) -> Option<Entry<T>> {
        self.sets[self.set_of(tag)].into_iter().find(|entry| entry.tag == tag)
    }

    fn put(&mut self, new: Entry<T>, now: u32) {
        let set = self.set_of(new.tag);
        let replacement_priority =
            |entry: &Entry<T>| (entry.tag == new.tag, entry.tag == 0, now.wrapping_sub(entry.last_read));
        if let Some(entry) = self.sets[set].iter_mut().max_by_key(|entry| replacement_priority(entry)) {
            *entry = new;
        }
    }
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Newer {
    gaps: [u8; NEWER_GAPS],
    frequency: u8,
}

pub struct History {
    newer: Table<Newer>,
    older: Table<[u8; OLDER_GAPS]>,
    /// The requests in which a key's frequency halves.
    half_life: f32,
}

impl History {
    pub fn new() -> Self {
        Self { newer: Table::with_sets(MIN_SETS), older: Table::with_sets(MIN_SETS), half_life: 1.0 }
    }

    pub fn memory(&self) -> usize {
        self.newer.sets.memory() + self.older.sets.memory()
    }

    pub fn fit(&mut self, keys: usize, half_life: usize, now: u32) {
        self.newer.fit(keys, now);
        self.older.fit(keys / KEYS_PER_LONG_HISTORY, now);
        self.half_life = half_life.max(1) as f32;
    }

    pub fn prefetch(&self, hash: u64) {
        self.newer.sets.prefetch(self.newer.set_of(tag_of(hash)));
    }

    /// Describes a request made at `now`. Only a read enters the key's history.
    pub fn observe(&mut self, access: &Access, now: u32) -> Features {
        let (tag, mut features, mut frequency) = (tag_of(access.hash), [NO_GAP; FEATURES], 1.0);
        if let Some(Entry { last_read, past, .. }) = self.newer.get(tag) {
            let gap = now.wrapping_sub(last_read);
            features[0] = quantise(gap);
            features[1..=NEWER_GAPS].copy_from_slice(&past.gaps);
            if features[NEWER_GAPS] != NO_GAP
                && let Some(older) = self.older.get(tag).filter(|older| older.last_read == last_read)
            {
                features[NEWER_GAPS + 1..GAPS].copy_from_slice(&older.past);
            }
            let doublings =
                f32::from(past.frequency) / FREQUENCY_STEPS_PER_DOUBLING - gap as f32 / self.half_life;
            frequency += doublings.exp2();
        }
        let frequency = (f32::log2(frequency) * FREQUENCY_STEPS_PER_DOUBLING).round() as u8;
        features[GAPS..].copy_from_slice(&[frequency, quantise(access.size), access.is_read.into()]);
        if access.is_read {
            let gaps = std::array::from_fn(|index| features[index]);
            self.newer.put(Entry { tag, last_read: now, past: Newer { gaps, frequency } }, now);
            if features[NEWER_GAPS] != NO_GAP {
                let past = std::array::from_fn(|index| features[NEWER_GAPS + index]);
                self.older.put(Entry { tag, last_read: now, past }, now);
            }
        }
        features
    }
}

fn tag_of(hash: u64) -> u32 {
    ((hash >> 32) as u32).max(1)
}
