//! Size classes: steps of 4 bytes up to 128, then sixteen to each doubling.

use super::header::MAX_HEADER_LEN;
use crate::store::{MAX_INLINE_VALUE, MAX_KEY_LEN};

/// The class whose chunks hold only the header and key of an item with a large value.
pub const LARGE: usize = class_for(MAX_HEADER_LEN + MAX_KEY_LEN + MAX_INLINE_VALUE) + 1;
pub const CLASSES: usize = LARGE + 1;

/// Every size is a multiple of four, so an aligned word never straddles two pages.
pub static CHUNK_SIZES: [u16; 256] = {
    let mut sizes = [0; 256];
    let mut size = 4;
    while size <= 1 << 14 {
        sizes[class_for(size)] = size as u16;
        size += 4;
    }
    sizes[LARGE] = (MAX_HEADER_LEN + MAX_KEY_LEN).next_multiple_of(4) as u16;
    sizes
};

#[inline]
pub const fn class_for(size: usize) -> usize {
    let last = size - 1;
    if last < 128 {
        return last / 4;
    }
    let step = last.ilog2() as usize - 4;
    (step - 2) * 16 + (last >> step)
}

/// memcached's tools expect at most 63 slab classes, so three size classes share each slab id.
#[inline]
pub const fn slab_id(class: usize) -> usize {
    if class == LARGE { SLAB_IDS - 1 } else { class.saturating_sub(3) / 3 + 1 }
}

/// One more than the highest slab id; 0 is unused.
pub const SLAB_IDS: usize = (LARGE - 4) / 3 + 3;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_size_gets_the_smallest_class_that_holds_it() {
        for size in 5..=MAX_HEADER_LEN + MAX_KEY_LEN + MAX_INLINE_VALUE {
            let class = class_for(size);
            let (below, chunk) = (usize::from(CHUNK_SIZES[class - 1]), usize::from(CHUNK_SIZES[class]));
            assert!(below < size && size <= chunk && chunk - size < (size / 16 + 1).max(4), "{size}");
            assert!((1..slab_id(LARGE)).contains(&slab_id(class)));
        }
        assert!(slab_id(LARGE) <= 63);
    }
}
