//! TinyLFU's sketch: recent frequencies up to 15, in eight bytes for each item of a cache.

use crate::memory::{PagedVec, linear_hash};

/// One cache line: four rows of 32 four-bit counters.
type Block = [u64; 8];

const ITEMS_PER_BLOCK: usize = 8;
/// Every counter is halved once in ten requests for each item.
const RECORDS_PER_HALVING: usize = 10 * ITEMS_PER_BLOCK;
const MAX: u64 = 15;

/// A Count-Min sketch that ages, grows and shrinks one block at a time, so it never pauses.
pub struct TinyLfu {
    blocks: PagedVec<Block>,
    /// The block halved last.
    hand: usize,
    records: usize,
}

impl Default for TinyLfu {
    fn default() -> Self {
        let mut blocks = PagedVec::default();
        blocks.push(Block::default());
        Self { blocks, hand: 0, records: 0 }
    }
}

impl TinyLfu {
    pub fn memory(&self) -> usize {
        self.blocks.memory()
    }

    /// Takes one step toward the size for `items`. Keys whose block changes lose their counts.
    pub fn resize_toward(&mut self, items: usize) {
        let wanted = items / ITEMS_PER_BLOCK + 1;
        if self.blocks.len() < wanted {
            self.blocks.push(Block::default());
        } else if self.blocks.len() > wanted + wanted / 4 {
            self.blocks.pop();
        }
    }

    pub fn prefetch(&self, hash: u64) {
        self.blocks.prefetch(self.block_of(hash));
    }

    pub fn estimate(&self, hash: u64) -> u64 {
        min(&self.blocks[self.block_of(hash)], counters(hash))
    }

    pub fn record(&mut self, hash: u64) {
        let index = self.block_of(hash);
        let (block, counters) = (&mut self.blocks[index], counters(hash));
        let min = min(block, counters);
        for (word, shift) in counters {
            // Conservative update: raising only the minimal counters reduces overestimation.
            block[word] += u64::from(min < MAX && block[word] >> shift & MAX == min) << shift;
        }
        self.records += 1;
        if self.records == RECORDS_PER_HALVING {
            self.records = 0;
            self.hand = (self.hand + 1) % self.blocks.len();
            self.blocks[self.hand] = self.blocks[self.hand].map(|word| word >> 1 & 0x7777_7777_7777_7777);
        }
    }

    fn block_of(&self, hash: u64) -> usize {
        linear_hash::bucket((hash ^ hash >> 32) as u32, self.blocks.len())
    }
}

/// The word and the shift of a key's counter in each row.
fn counters(hash: u64) -> [(usize, u64); 4] {
    std::array::from_fn(|row| {
        let column = hash >> (32 + 5 * row) & 31;
        (2 * row + column as usize / 16, column % 16 * 4)
    })
}

fn min(block: &Block, counters: [(usize, u64); 4]) -> u64 {
    counters.into_iter().fold(MAX, |min, (word, shift)| min.min(block[word] >> shift & MAX))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sketch::tests::key;

    #[test]
    fn counts_saturate_and_then_fade() {
        let mut sketch = TinyLfu::default();
        (0..1000).for_each(|_| sketch.resize_toward(1000));
        (0..20).for_each(|number| (0..number).for_each(|_| sketch.record(key(number))));
        let exact = (0..20).filter(|&number| sketch.estimate(key(number)) == number.min(MAX)).count();
        assert!(exact >= 18, "{exact}");
        (0..50_000).for_each(|_| sketch.record(key(0)));
        assert_eq!(sketch.estimate(key(19)), 0);
    }
}
