//! Software prefetching, for the next requests and the next victims. It never changes a result.

pub mod lookahead;
pub mod victims;
