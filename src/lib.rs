//! A drop-in replacement for memcached that learns what to keep.
//!
//! The product is the `forecached` binary. This library is its body, and exports only [`run`].
//! `docs/architecture.md` describes the modules; each depends only on those below it in that list.

mod cli;
mod learn;
mod memory;
mod policy;
mod units;

pub use cli::run;
