//! Each worker has one pair of full-sized buffers, which the running connection borrows. A waiting
//! connection keeps only the bytes it still needs, so an idle one keeps none.

use std::cell::Cell;
use std::thread::LocalKey;

const SIZE: usize = 64 << 10;

thread_local! {
    pub static INPUT: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
    pub static OUTPUT: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

type Spare = LocalKey<Cell<Vec<u8>>>;

/// Gives `buffer` ample room, and keeps its contents.
#[inline]
pub fn borrow(spare: &'static Spare, buffer: &mut Vec<u8>) {
    if buffer.capacity() < SIZE {
        let mut borrowed = spare.take();
        borrowed.reserve(SIZE);
        borrowed.extend_from_slice(buffer);
        *buffer = borrowed;
    }
    buffer.reserve(SIZE / 4);
}

/// Leaves `buffer` with only its contents, unless they are too long to be worth copying.
#[inline]
pub fn give_back(spare: &'static Spare, buffer: &mut Vec<u8>) {
    if buffer.capacity() >= SIZE && buffer.len() <= SIZE / 2 {
        let mut borrowed = std::mem::replace(buffer, buffer.clone());
        borrowed.clear();
        borrowed.shrink_to(2 * SIZE);
        spare.set(borrowed);
    }
}
