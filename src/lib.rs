//! A drop-in replacement for memcached that learns what to keep.
//!
//! The product is the `forecached` binary. This library implements it, and exports only [`run`].
//! `docs/internals/architecture.md` lists the modules; each depends only on those below it in that list.

// The tests and the binary use only some of the dependencies.
#![cfg_attr(not(test), warn(unused_crate_dependencies))]

mod cli;
mod client;
mod config;
mod family;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod html;
mod http;
mod inherited;
mod insight;
mod inspect;
mod learn;
mod log;
mod memory;
mod plot;
mod policy;
mod protocol;
mod replay;
mod secret_files;
mod server;
mod simd;
mod simulate;
mod sketch;
mod store;
mod text_file;
mod time;
mod trace;
mod units;

pub use cli::run;
