//! Compact containers that policies are built from.

pub mod ghosts;
pub mod heaps;
pub mod lists;
pub mod recent_misses;
pub mod slot_set;
pub mod sparse_clock;
pub mod stuck_detector;
