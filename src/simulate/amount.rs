//! A cache size or a warm-up, as the user wrote it.

use std::str::FromStr;

use anyhow::Context;

use crate::units::parse_bytes;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Amount {
    /// A number with no unit.
    Plain(u64),
    Bytes(u64),
    /// A percentage, in billionths of the whole so that it rounds exactly.
    Billionths(u64),
}

impl Amount {
    /// Rounds a percentage down.
    pub fn of(self, whole: u64) -> u64 {
        match self {
            Self::Plain(amount) | Self::Bytes(amount) => amount,
            Self::Billionths(share) => {
                u64::try_from(u128::from(whole) * u128::from(share) / 1_000_000_000).unwrap_or(u64::MAX)
            }
        }
    }
}

impl FromStr for Amount {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> anyhow::Result<Self> {
        if let Some(number) = text.trim().strip_suffix('%') {
            let percent = number.trim().parse().ok().filter(|percent: &f64| (0.0..=1e4).contains(percent));
            let percent = percent.context("write a percentage such as 10% or 0.5%")?;
            return Ok(Self::Billionths((percent * 1e7).round() as u64));
        }
        let amount = parse_bytes(text, 1)?;
        Ok(if text.contains(char::is_alphabetic) { Self::Bytes(amount) } else { Self::Plain(amount) })
    }
}
