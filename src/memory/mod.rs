//! Memory that grows with the items. It all comes from one pool of equal pages, so any part of the cache
//! can reuse what another frees, without fragmentation.

mod blob;
pub mod linear_hash;
mod own_line;
mod page;
mod page_cache;
mod paged_vec;
mod pool;
mod prefetch;
mod process;
mod regions;
pub mod short_key;
mod system;

pub use blob::{Blob, Segments};
pub use own_line::OwnLine;
pub use page::{PAGE_SIZE, Page};
pub use page_cache::release_idle_pages;
pub use paged_vec::PagedVec;
#[cfg(test)]
pub use pool::LOCKS_TAKEN;
pub use pool::{awaits_prefault, has_room_for, is_short, prefault_region, reserve_pages, restore_huge_page};
pub use prefetch::{PrefetchBatch, prefetch, prefetch_past, prefetch_to_write};
pub use process::{limit_heap_arenas, release_freed_heap, release_startup_pages};
