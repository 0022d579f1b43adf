//! Compact containers that policies are built from.

pub mod ghosts;
pub mod heaps;
pub mod lists;
pub mod recent_misses;
pub mod sparse_lru;
pub mod stuck_detector;
