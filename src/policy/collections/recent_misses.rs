//! Matches a read that missed to the write that fills it, however many requests lie between.

use crate::memory::prefetch;
use crate::policy::Micros;

const WAYS: usize = 5;
/// A miss that has waited longer was probably never going to be filled, so its time says nothing.
const MAX_FILL_TIME: Micros = 10_000_000;

/// The shares of the cache's memory that the table starts with, and may grow to.
const INITIAL_SHARE: usize = 1024;
const MAX_SHARE: usize = 64;
const MIN_SETS: usize = 64;
const MAX_SETS: usize = 1 << 16;
const SAMPLE_ONE_IN: usize = 128;
/// The sampled writes on which the table decides whether to grow.
const WINDOW: u32 = 128;

/// The misses that have not been filled. The table is small, and grows if fills come too late for it.
pub struct RecentMisses {
    all: Table,
    /// Remembers a sample of the keys for longer than `all` could at its largest.
    sampled: Table,
    window: Window,
    max_sets: usize,
}

/// Of sampled writes: all, those that fill a miss, and those whose miss the table of all keys had forgotten.
#[derive(Default)]
struct Window {
    writes: u32,
    fills: u32,
    forgotten: u32,
}

impl RecentMisses {
    /// For a cache of `memory` bytes.
    pub fn new(memory: usize) -> Self {
        let sets = |share: usize| 1 << (memory / share / size_of::<Set>()).clamp(MIN_SETS, MAX_SETS).ilog2();
        let max_sets = sets(MAX_SHARE);
        Self {
            all: Table::new(sets(INITIAL_SHARE).min(MAX_SETS / 64)),
            sampled: Table::new(2 * max_sets / SAMPLE_ONE_IN),
            window: Window::default(),
            max_sets,
        }
    }

    pub fn memory(&self) -> usize {
        (self.all.0.len() + self.sampled.0.len()) * size_of::<Set>()
    }

    #[inline]
    pub fn prefetch(&self, hash: u64) {
        prefetch(&self.all.0[self.all.index(hash)]);
    }

    /// Of repeated misses, the first one's time is kept.
    #[inline]
    pub fn record(&mut self, hash: u64, now: Micros) {
        self.all.set(hash).record(fingerprint(hash), now);
        if is_sampled(hash) {
            self.sampled.set(hash).record(fingerprint(hash), now);
        }
    }

    pub fn contains(&self, hash: u64) -> bool {
        self.all.0[self.all.index(hash)].fingerprints.contains(&fingerprint(hash))
    }

    /// When the key missed, if it did lately. A miss is filled only once.
    #[inline]
    pub fn take(&mut self, hash: u64) -> Option<Micros> {
        let missed_at = self.all.set(hash).take(fingerprint(hash));
        if is_sampled(hash) {
            self.take_sampled(hash, missed_at.is_some());
        }
        missed_at
    }

    #[cold]
    fn take_sampled(&mut self, hash: u64, was_remembered: bool) {
        let is_fill = self.sampled.set(hash).take(fingerprint(hash)).is_some();
        self.window.writes += 1;
        self.window.fills += u32::from(is_fill);
        self.window.forgotten += u32::from(is_fill && !was_remembered);
        if self.window.writes == WINDOW {
            let Window { writes, fills, forgotten } = std::mem::take(&mut self.window);
            // Where few writes follow a miss, those that follow one long after do so by chance.
            if fills > writes / 2 && forgotten > fills / 8 && self.all.0.len() < self.max_sets {
                self.all = Table::new(self.max_sets);
            }
        }
    }
}

/// The time from a miss to its fill, if it is plausible as the backend's.
pub fn fill_time(missed_at: Micros, now: Micros) -> Option<Micros> {
    // Workers read the clock once for each batch, so two of them can disagree about the order.
    Some((now.wrapping_sub(missed_at) as i32).max(0) as Micros).filter(|&time| time <= MAX_FILL_TIME)
}

fn is_sampled(hash: u64) -> bool {
    ((hash >> 48) as usize).is_multiple_of(SAMPLE_ONE_IN)
}

fn fingerprint(hash: u64) -> u16 {
    ((hash >> 32) as u16).max(1)
}

/// A power of two of sets.
struct Table(Box<[Set]>);

impl Table {
    fn new(sets: usize) -> Self {
        Self(vec![Set::default(); sets].into())
    }

    #[inline]
    fn index(&self, hash: u64) -> usize {
        hash as usize & (self.0.len() - 1)
    }

    #[inline]
    fn set(&mut self, hash: u64) -> &mut Set {
        &mut self.0[self.index(hash)]
    }
}

/// Newest first. A fingerprint of zero is an empty way.
#[derive(Clone, Copy, Default)]
#[repr(align(32))]
struct Set {
    fingerprints: [u16; WAYS],
    times: [Micros; WAYS],
}

impl Set {
    #[inline]
    fn record(&mut self, fingerprint: u16, now: Micros) {
        let first = self.take(fingerprint).filter(|&first| now.wrapping_sub(first) <= MAX_FILL_TIME);
        self.fingerprints.copy_within(..WAYS - 1, 1);
        self.times.copy_within(..WAYS - 1, 1);
        (self.fingerprints[0], self.times[0]) = (fingerprint, first.unwrap_or(now));
    }

    #[inline]
    fn take(&mut self, fingerprint: u16) -> Option<Micros> {
        let way = self.fingerprints.iter().position(|&found| found == fingerprint)?;
        let time = self.times[way];
        for way in way..WAYS - 1 {
            (self.fingerprints[way], self.times[way]) = (self.fingerprints[way + 1], self.times[way + 1]);
        }
        self.fingerprints[WAYS - 1] = 0;
        Some(time)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::tests::key;

    #[test]
    fn a_miss_is_filled_once_and_timed_from_its_first_repeat_and_the_oldest_is_forgotten() {
        let mut misses = RecentMisses::new(0);
        for (now, number) in (0..).zip([1, 2, 2, 3, 4, 5, 6]) {
            misses.record(number << 32, now);
        }
        assert_eq!(
            [1, 2, 2, 6, 3, 7].map(|number| misses.take(number << 32)),
            [None, Some(1), None, Some(6), Some(3), None]
        );
    }

    #[test]
    fn a_miss_that_was_never_filled_does_not_time_a_later_one() {
        let mut misses = RecentMisses::new(0);
        misses.record(key(1), 0);
        misses.record(key(1), 60_000_000);
        assert_eq!(misses.take(key(1)), Some(60_000_000));
        assert_eq!([fill_time(0, 60_000_000), fill_time(5, 3), fill_time(!0, 6)], [None, Some(0), Some(7)]);
    }

    #[test]
    fn the_table_grows_for_late_fills_and_not_for_misses_that_are_never_filled() {
        let (mut late, mut unfilled) = (RecentMisses::new(8 << 20), RecentMisses::new(8 << 20));
        let (initial, mut matched) = (late.memory(), 0);
        for number in 0..100_000 {
            late.record(key(number), 0);
            matched += u32::from(late.take(key(number.wrapping_sub(8000))).is_some() && number >= 50_000);
            unfilled.record(key(number), 0);
            unfilled.take(key(number / 2 * 2));
        }
        assert!(matched > 47_000 && late.memory() < (8 << 20) / 60, "{matched}, {}", late.memory());
        assert_eq!(unfilled.memory(), initial);
    }
}
