//! Formats statistics as names and values.

use std::fmt::Display;

use crate::protocol::Stats;

pub fn rows<const N: usize>(rows: [(&str, &dyn Display); N]) -> Stats {
    rows.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect()
}
