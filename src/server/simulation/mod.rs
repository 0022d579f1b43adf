//! A whole server on one thread, with a simulated clock, sockets and devices. Everything follows from one seed.
//!
//! ```text
//! Client ─ Pipe ─▶ Worker ─▶ Store ◀─ maintenance, compressor, flash tasks ─▶ Drives
//!    └─ Model: what each reply may be
//! ```
//!
//! The workers, sessions and background tasks are the real ones. [`world`] steps them in a random order.
//! [`random`] drives them with random traffic and faults, and [`scenarios`] with cases that need an exact setup.

mod client;
mod deleter;
mod drive;
mod model;
mod network;
mod random;
mod scenarios;
mod script;
mod socket;
mod swap;
mod thread;
mod traffic;
mod upgrade;
mod wire;
mod world;
