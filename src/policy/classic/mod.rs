//! Policies that need no model.

pub mod arc;
pub mod gdsf;
pub mod hyperbolic;
pub mod lfu;
pub mod lirs;
pub mod lru;
pub mod s3_fifo;
pub mod sieve;
pub mod sr_lru;
pub mod w_tinylfu;
