//! Values derived from the size of the cache and of its items, refreshed periodically.

use super::class::History;
use super::density::{from_log_scale, log_scale};
use super::ghosts;
use crate::policy::Residents;

/// The fraction of an item's size that its ghosts may use. Every item gets at least one.
const GHOST_SHARE: f32 = 0.03;
/// No real item is this small, so the sizes count items. They are taken to be pages.
const UNSIZED: f32 = 16.0;

/// An item's size on the log scale of density.
#[inline]
pub fn weight(size: u32) -> u8 {
    log_scale(size as f32).max(0) as u8
}

/// The size that a weight stands for, to within an eighth.
#[inline(always)]
pub fn size_of_weight(weight: u8) -> f32 {
    from_log_scale(weight.into())
}

#[derive(Default)]
pub struct Scale {
    /// The items and bytes of the whole cache, when it is full.
    pub items: f32,
    pub bytes: u64,
    pub mean_size: f32,
    pub mean_weight: u8,
    /// In this shard.
    pub shard_capacity: f32,
    pub ghosts: usize,
    pub gap_classes: u8,
    pub inserts_until_refresh: usize,
}

impl Scale {
    #[cold]
    pub fn of(residents: &dyn Residents, incoming: u32, shards: usize, ghosts_per_item: usize) -> Self {
        let mean_size = (residents.used() + u64::from(incoming)) as f32 / (residents.count() + 1) as f32;
        let in_memory = residents.memory_capacity().max(1) as f32 / residents.capacity().max(1) as f32;
        let mean_bytes = if mean_size < UNSIZED { 4096.0 } else { mean_size * in_memory };
        let items = (residents.capacity() as f32 / mean_size).max(1.0);
        let bytes = (items * mean_bytes) as u64 * shards as u64;
        let affordable = (mean_bytes * GHOST_SHARE / ghosts::BYTES_EACH as f32).max(1.0);
        Self {
            items: items * shards as f32,
            bytes,
            mean_size,
            mean_weight: weight(mean_size as u32),
            shard_capacity: items * mean_size,
            ghosts: (items * affordable.min(ghosts_per_item as f32)) as usize,
            gap_classes: History::gap_classes_for(bytes),
            inserts_until_refresh: residents.count().min(256),
        }
    }
}
