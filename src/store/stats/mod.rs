//! What the store reports about itself: counters, usage, item dumps and traffic samples.

pub mod counters;
pub mod detail;
mod draws;
pub mod events;
pub mod inspect;
pub mod tap;
pub mod usage;
pub mod watch;
