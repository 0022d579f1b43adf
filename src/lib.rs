//! A drop-in replacement for memcached that learns what to keep.
//!
//! The product is the `forecached` binary. This library is its body, and exports only [`run`].
//! `docs/architecture.md` describes the modules; each depends only on those below it in that list.

mod cli;
mod config;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod http;
mod insight;
mod learn;
mod log;
mod memory;
mod plot;
mod policy;
mod protocol;
mod replay;
mod scan;
mod server;
mod simulate;
mod sketch;
mod store;
mod text_file;
mod trace;
mod units;

pub use cli::run;
