//! Orders the keys of a dump from the least recently used, in bounded memory.

use std::collections::{BinaryHeap, VecDeque};

use xxhash_rust::xxh3::xxh3_64;

use crate::client::Row;

/// A chunk is fetched in one batch with the clients' requests, which wait for it.
const MAX_CHUNK_KEYS: usize = 128;
const MAX_CHUNK_BYTES: usize = 256 << 10;

/// Beside its key, with the heap's spare capacity and the allocator's overhead.
pub const LIST_ENTRY_BYTES: usize = 2 * size_of::<Entry>() + 16;

/// The last access, and a hash that breaks ties the same way in every dump.
pub type Rank = (u64, u64);

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Entry {
    rank: Rank,
    size: usize,
    key: Box<[u8]>,
}

impl Entry {
    fn memory(&self) -> usize {
        LIST_ENTRY_BYTES + self.key.len()
    }
}

/// Keeps the first rows after a given rank, as many as fit. Another dump then finds the rest.
pub struct Selection {
    after: Option<Rank>,
    /// The first that did not fit.
    before: Option<Rank>,
    rows: BinaryHeap<Entry>,
    pub memory: usize,
    max_memory: usize,
    /// All the rows after the rank.
    pub count: u64,
}

/// Keys, each after its length.
pub struct Chunk {
    keys: Vec<u8>,
    pub count: usize,
    /// What the items take in the source.
    pub bytes: usize,
}

pub struct KeyList {
    pub chunks: VecDeque<Chunk>,
    pub memory: usize,
    /// The rank of its last key, if the source has more.
    pub continues_after: Option<Rank>,
}

impl Selection {
    pub fn new(after: Option<Rank>, max_memory: usize) -> Self {
        Self { after, before: None, rows: BinaryHeap::new(), memory: 0, max_memory, count: 0 }
    }

    pub fn add(&mut self, Row { key, last_access, size, .. }: Row) {
        let row = Entry { rank: (last_access, xxh3_64(&key)), size, key };
        if Some(row.rank) <= self.after {
            return;
        }
        self.count += 1;
        if self.before.is_none_or(|before| row.rank < before) {
            self.memory += row.memory();
            self.rows.push(row);
        }
        while self.memory > self.max_memory
            && self.rows.len() > 1
            && let Some(last) = self.rows.pop()
        {
            (self.memory, self.before) = (self.memory - last.memory(), Some(last.rank));
        }
    }

    pub fn finish(self) -> KeyList {
        let continues_after = self.before.and(self.rows.peek()).map(|last| last.rank);
        let (mut rows, mut chunks) = (self.rows.into_vec(), VecDeque::<Chunk>::new());
        rows.sort_unstable();
        for Entry { size, key, .. } in rows {
            if chunks
                .back()
                .is_none_or(|last| last.count == MAX_CHUNK_KEYS || last.bytes + size > MAX_CHUNK_BYTES)
            {
                chunks.back_mut().into_iter().for_each(|full| full.keys.shrink_to_fit());
                chunks.push_back(Chunk { keys: Vec::new(), count: 0, bytes: 0 });
            }
            let chunk = chunks.back_mut().expect("there is one");
            chunk.keys.push(key.len() as u8);
            chunk.keys.extend(key);
            (chunk.count, chunk.bytes) = (chunk.count + 1, chunk.bytes + size);
        }
        KeyList { memory: chunks.iter().map(Chunk::memory).sum(), chunks, continues_after }
    }
}

impl Chunk {
    pub fn memory(&self) -> usize {
        size_of::<Self>() + self.keys.len()
    }

    pub fn keys(&self) -> impl Iterator<Item = &[u8]> {
        let mut rest = &self.keys[..];
        std::iter::from_fn(move || {
            let len = *rest.split_off_first()?;
            rest.split_off(..usize::from(len))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dumps_in_any_order_give_each_key_once_from_the_oldest_in_bounded_memory() {
        let mut random = fastrand::Rng::with_seed(1);
        let line =
            |number: usize| format!("key={}{number} la={} size=3000", "k".repeat(number % 90), number / 700);
        let (mut lines, mut listed, mut after) = ((0..5000).map(line).collect::<Vec<_>>(), Vec::new(), None);
        for dumps in 1.. {
            random.shuffle(&mut lines);
            let mut selection = Selection::new(after, 100_000);
            lines.iter().for_each(|line| selection.add(Row::parse(line.as_bytes()).unwrap()));
            assert!(selection.memory <= 100_000 && selection.count as usize == 5000 - listed.len());
            let list = selection.finish();
            assert!(list.chunks.iter().all(|chunk| chunk.bytes <= MAX_CHUNK_BYTES));
            let keys = list.chunks.iter().flat_map(Chunk::keys).map(|key| str::from_utf8(key).unwrap());
            listed.extend(keys.map(|key| key.trim_start_matches('k').parse::<usize>().unwrap()));
            after = list.continues_after;
            if after.is_none() {
                assert!(dumps > 5);
                break;
            }
        }
        assert!(listed.is_sorted_by_key(|number| number / 700));
        listed.sort();
        assert!(listed.into_iter().eq(0..5000));
    }
}
