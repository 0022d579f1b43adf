//! The decisions of a cache with a flash tier, which the server and the simulator share.
//!
//! One policy holds the items of both tiers, each at its full size, and picks what leaves the cache.
//! [`Placement`] picks the values that move between the tiers, and [`SegmentQueue`] the part of the flash to
//! reclaim next.

mod placement;
mod segment_queue;

pub use placement::{Placement, Transfer};
pub use segment_queue::{Reclaim, SegmentQueue, segment_size};

/// A shorter item is not worth a read from flash. This is memcached's default.
pub const MIN_FLASH_ITEM_SIZE: u32 = 512;

/// A policy's forecast for one item. Densities are binary logarithms of what its hits are worth, per byte and per unit of time.
#[derive(Clone, Copy, Debug)]
pub struct Outlook {
    pub density: f32,
    /// The mean over the time that it would stay on flash. A record's space is taken for all of that time.
    pub lasting_density: f32,
    /// Otherwise its densities only order it by age.
    pub expects_reads: bool,
    /// It is state that LRU would still hold.
    pub is_protected: bool,
}
