//! Memory that grows with the items. It all comes from one pool of equal pages, so any part of the cache
//! can reuse what another frees, without fragmentation.

mod blob;
pub mod linear_hash;
mod page;
mod paged_vec;
mod prefetch;
mod process;
pub mod short_key;

pub use blob::{Blob, Segments};
pub use page::{PAGE_SIZE, Page, release_idle_pages};
pub use paged_vec::PagedVec;
pub use prefetch::{PrefetchBatch, prefetch, prefetch_past, prefetch_to_write};
pub use process::{release_freed_heap, release_startup_pages};
