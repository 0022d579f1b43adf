//! Memory that grows with items. It all comes from one pool of equal pages, so whatever one part
//! of the cache frees, any other can use at once, and nothing fragments.

mod blob;
pub mod linear_hash;
mod page;
mod paged_vec;
mod prefetch;
mod program;
pub mod short;

pub use blob::{Blob, Pieces};
pub use page::{PAGE_SIZE, Page, release_idle_pages};
pub use paged_vec::PagedVec;
pub use prefetch::{Burst, prefetch, prefetch_past, prefetch_to_write};
pub use program::{release_freed_heap, release_startup_pages};
