//! Tracks which pages are free, in regions of one huge page each.

use std::collections::VecDeque;
use std::ops::Range;

use super::PAGE_SIZE;
use super::system::HUGE_PAGE;

pub const PAGES_PER_REGION: usize = HUGE_PAGE / PAGE_SIZE;

/// Some of a region's pages.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Bitmap([u64; PAGES_PER_REGION / 64]);

impl Bitmap {
    pub const FULL: Self = Self([u64::MAX; _]);

    pub fn count(self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    /// The addresses of each run of pages, in the region at `start`.
    pub fn runs(self, start: usize) -> Vec<Range<usize>> {
        let pages: Vec<_> =
            (0..PAGES_PER_REGION).filter(|page| self.0[page / 64] >> (page % 64) & 1 == 1).collect();
        let runs = pages.chunk_by(|page, next| page + 1 == *next);
        runs.map(|run| start + run[0] * PAGE_SIZE..start + (run[0] + run.len()) * PAGE_SIZE).collect()
    }
}

/// A set of pages, by region number. It hands out the lowest pages of the latest region first, so that a large
/// value gets adjacent ones.
pub struct PageSet {
    /// Each region's pages, and whether it is in `listed`.
    regions: Vec<(Bitmap, bool)>,
    /// Every region that has pages, and some that had.
    listed: VecDeque<usize>,
    len: usize,
}

impl PageSet {
    pub const fn new() -> Self {
        Self { regions: Vec::new(), listed: VecDeque::new(), len: 0 }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn pages_of(&self, region: usize) -> Bitmap {
        self.regions.get(region).map_or(Bitmap::default(), |&(pages, _)| pages)
    }

    #[inline]
    fn list(&mut self, region: usize) -> &mut Bitmap {
        if region >= self.regions.len() {
            self.regions.resize(region + 1, Default::default());
        }
        let (pages, is_listed) = &mut self.regions[region];
        if !std::mem::replace(is_listed, true) {
            self.listed.push_back(region);
        }
        pages
    }

    #[inline]
    pub fn insert(&mut self, region: usize, page: usize) {
        self.list(region).0[page / 64] |= 1 << (page % 64);
        self.len += 1;
    }

    pub fn insert_all(&mut self, region: usize, pages: Bitmap) {
        self.list(region).0.iter_mut().zip(pages.0).for_each(|(word, more)| *word |= more);
        self.len += pages.count();
    }

    pub fn remove_all(&mut self, region: usize) -> Bitmap {
        let pages = std::mem::take(&mut self.regions[region].0);
        self.len -= pages.count();
        pages
    }

    /// A region, and a page in it.
    #[inline]
    pub fn pop(&mut self) -> Option<(usize, usize)> {
        loop {
            let region = *self.listed.back()?;
            let (pages, is_listed) = &mut self.regions[region];
            if let Some((index, word)) = pages.0.iter_mut().enumerate().find(|(_, word)| **word != 0) {
                let page = index * 64 + word.trailing_zeros() as usize;
                (*word, self.len) = (*word & (*word - 1), self.len - 1);
                return Some((region, page));
            }
            *is_listed = false;
            self.listed.pop_back();
        }
    }

    /// Removes the pages of one region: the fullest among those that have had some for longest.
    pub fn pop_region(&mut self) -> Option<(usize, Bitmap)> {
        const CANDIDATES: usize = 32;
        let count = |index: &usize| match self.regions[self.listed[*index]].0.count() {
            // It only has to leave the list.
            0 => usize::MAX,
            count => count,
        };
        let index = (0..self.listed.len().min(CANDIDATES)).rev().max_by_key(count)?;
        let region = self.listed.remove(index)?;
        self.regions[region].1 = false;
        Some((region, self.remove_all(region)))
    }
}
