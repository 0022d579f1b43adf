//! One bit for each slot.

use crate::memory::prefetch;
use crate::policy::Slot;

#[derive(Default)]
pub struct SlotSet {
    words: Vec<u64>,
    count: usize,
    /// Where [`SlotSet::next_in_turn`] goes on.
    cursor: Slot,
}

impl SlotSet {
    pub fn count(&self) -> usize {
        self.count
    }

    pub fn memory(&self) -> usize {
        size_of_val(&self.words[..])
    }

    #[inline]
    pub fn contains(&self, slot: Slot) -> bool {
        self.words.get(slot / 64).is_some_and(|word| word >> (slot % 64) & 1 == 1)
    }

    #[inline(always)]
    pub fn prefetch(&self, slot: Slot) {
        if let Some(word) = self.words.get(slot / 64).filter(|_| self.count > 0) {
            prefetch(word);
        }
    }

    /// Returns the old bit.
    #[inline(always)]
    pub fn set(&mut self, slot: Slot, is_member: bool) -> bool {
        if slot / 64 >= self.words.len() {
            self.words.resize(slot / 64 + 1, 0);
        }
        let (word, shift) = (&mut self.words[slot / 64], slot % 64);
        let was_member = *word >> shift & 1 == 1;
        *word = *word & !(1 << shift) | u64::from(is_member) << shift;
        self.count = self.count + usize::from(is_member) - usize::from(was_member);
        was_member
    }

    /// Moves the bit of the `last` slot into `slot`.
    #[inline(always)]
    pub fn swap_remove(&mut self, slot: Slot, last: Slot) {
        let is_member = self.set(last, false);
        self.set(slot, is_member && slot != last);
    }

    /// Its members become all of the first `count` slots that are in none of the `others`.
    pub fn fill_except(&mut self, count: usize, others: [&Self; 2]) {
        let word = |index: usize| {
            let taken =
                others.iter().filter_map(|other| other.words.get(index)).fold(0, |all, word| all | word);
            !taken & u64::MAX >> (64 * (index + 1)).saturating_sub(count)
        };
        self.words = (0..count.div_ceil(64)).map(word).collect();
        self.count = self.words.iter().map(|word| word.count_ones() as usize).sum();
    }

    /// The members in a cycle.
    pub fn next_in_turn(&mut self) -> Option<Slot> {
        let first = self.cursor / 64;
        let ahead = self.words.iter().zip(0..).skip(first).map(|(&word, index)| {
            (if index == first { word >> (self.cursor % 64) << (self.cursor % 64) } else { word }, index)
        });
        let (word, index) = ahead.chain(self.words.iter().copied().zip(0..)).find(|&(word, _)| word != 0)?;
        self.cursor = index * 64 + word.trailing_zeros() as usize + 1;
        Some(self.cursor - 1)
    }
}
