//! A vector that grows and shrinks a page at a time, so it never pauses to copy itself.

use std::marker::PhantomData;
use std::ops::{Index, IndexMut};

use bytemuck::Pod;

use super::{PAGE_SIZE, Page, prefetch};

pub struct PagedVec<T> {
    pages: Vec<Page>,
    len: usize,
    element: PhantomData<T>,
}

impl<T> Default for PagedVec<T> {
    fn default() -> Self {
        Self { pages: Vec::new(), len: 0, element: PhantomData }
    }
}

impl<T: Pod> PagedVec<T> {
    const PER_PAGE: usize = PAGE_SIZE / size_of::<T>();

    pub fn len(&self) -> usize {
        self.len
    }

    /// The bytes that the elements take.
    pub fn memory(&self) -> usize {
        self.len * PAGE_SIZE / Self::PER_PAGE
    }

    #[inline(always)]
    pub fn get(&self, index: usize) -> Option<&T> {
        (index < self.len).then(|| &self[index])
    }

    #[inline]
    pub fn push(&mut self, element: T) {
        if self.len == self.pages.len() * Self::PER_PAGE {
            self.pages.push(Page::for_table());
        }
        self.len += 1;
        let last = self.len - 1;
        self[last] = element;
    }

    #[inline]
    pub fn pop(&mut self) -> Option<T> {
        let element = self[self.len.checked_sub(1)?];
        self.len -= 1;
        // Hysteresis of half a page keeps a length that hovers at a boundary from taking and freeing one.
        if self.len + Self::PER_PAGE + Self::PER_PAGE / 2 <= self.pages.len() * Self::PER_PAGE {
            self.pages.pop();
        }
        Some(element)
    }

    /// Removes an element, and moves the last one into its place.
    #[inline]
    pub fn swap_remove(&mut self, index: usize) -> T {
        let removed = self[index];
        self[index] = self[self.len - 1];
        self.pop();
        removed
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        (0..self.len).map(|index| &self[index])
    }

    /// The elements from `index` to the end of its page.
    #[inline]
    pub fn page_from(&self, index: usize) -> &[T] {
        let (page, first) = (index / Self::PER_PAGE, index % Self::PER_PAGE);
        let end = Self::PER_PAGE.min(self.len - page * Self::PER_PAGE);
        &self.pages[page].elements()[first..end]
    }

    /// An index out of range is ignored.
    #[inline(always)]
    pub fn prefetch(&self, index: usize) {
        if index < self.len {
            prefetch(&self[index]);
        }
    }
}

impl<T: Pod> Index<usize> for PagedVec<T> {
    type Output = T;

    #[inline(always)]
    fn index(&self, index: usize) -> &T {
        debug_assert!(index < self.len, "index {index} of {}", self.len);
        &self.pages[index / Self::PER_PAGE].elements()[index % Self::PER_PAGE]
    }
}

impl<T: Pod> IndexMut<usize> for PagedVec<T> {
    #[inline(always)]
    fn index_mut(&mut self, index: usize) -> &mut T {
        debug_assert!(index < self.len, "index {index} of {}", self.len);
        &mut self.pages[index / Self::PER_PAGE].elements_mut()[index % Self::PER_PAGE]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn behaves_as_a_vec_and_returns_its_pages() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut paged, mut plain) = (PagedVec::<[u32; 3]>::default(), Vec::new());
        for step in 0..20_000 {
            if plain.is_empty() || random.u8(..3) > 0 {
                paged.push([step; 3]);
                plain.push([step; 3]);
            } else {
                let index = random.usize(..plain.len());
                assert_eq!(paged.swap_remove(index), plain.swap_remove(index));
            }
        }
        assert!(paged.iter().eq(&plain));
        while paged.pop().is_some() {}
        assert_eq!(paged.pages.len(), 1);
    }
}
